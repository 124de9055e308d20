"""What becomes of the Gaussian values."""
