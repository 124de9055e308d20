"""What becomes of the Gaussian values. `base` says what a step is, and `chain` orders them."""
