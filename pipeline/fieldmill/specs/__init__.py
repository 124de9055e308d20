"""The config's tables: how each is checked and resolved into a Spec, and how that is recorded."""
