"""How the same passes are cut into tasks: as whole realizations, or in slabs."""
