"""How Gaussian fields are made."""
