"""Exactly Gaussian methods for points, meshes, uneven axes and the sphere."""
