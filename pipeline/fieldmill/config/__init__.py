"""Reading a config, checking each of its tables, and the Spec that results."""
