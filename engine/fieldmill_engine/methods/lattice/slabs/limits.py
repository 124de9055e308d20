"""What slabs can make, and in how little memory."""

import math

from fieldmill_engine.covariance.models import Model
from fieldmill_engine.numerics.arrays import Shape, half_shape

BYTES_PER_MODE = 80
"""The most that any step holds for each mode of one field's block. Most hold less."""

VALUES_PER_MODE = 8
"""The same for the steps that make or read a field, in its own precision."""


def bytes_for_ties(count: int, real: bool = False) -> int:
    """More for each mode: the matrices of the weights, which may be `real`, and their factor."""
    return (8 if real else 16) * count * (count + 1) * (count > 1)


def values_per_mode(count: int, real: bool = False, cropped: bool = True) -> int:
    """With the factor, as it is read and as it is laid out. Cropping takes a second array."""
    return (VALUES_PER_MODE - 2 * (not cropped)) * count + bytes_for_ties(count, real) // 8


def least_room(count: int, lattice: Shape, unit: Shape = (), itemsize: int = 8) -> int:
    """For two columns, one row, or the rows of one `unit` of the values of `count` fields."""
    row, columns = half_shape(lattice)[-1], 2 * math.prod(lattice[:-1])
    making = values_per_mode(count) * itemsize * max(math.prod(unit) * row, columns)
    return max((BYTES_PER_MODE + bytes_for_ties(count)) * max(columns, row), making)


def supports(model: Model) -> bool:
    """Whether it has a lattice, and is a pointwise function of the lag or of the mode."""
    return not model.singular and (model.boxed or not model.tabulated)
