"""`apply`: a user's function on each realization of an ensemble."""
