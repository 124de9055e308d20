"""A covariance split in two: long scales as a few waves, and the rest on a small lattice."""
