"""A covariance, a method and steps put together: as fields, over draws, and as an operator."""
