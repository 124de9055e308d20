"""What fields are meant to be: covariance models, cross-spectra and marginal laws."""
