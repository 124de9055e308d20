"""How Gaussian fields are made. `base` says what a method is, and `registry` lists them."""
