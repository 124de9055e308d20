"""Wind on a rotor grid."""
