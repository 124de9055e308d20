"""What the methods share that make a field by one FFT of a periodic lattice."""
