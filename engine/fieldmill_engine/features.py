"""What a field may have or lack: the words in which methods and steps say what goes together."""

from enum import Enum, auto


class Feature(Enum):
    # What the domain, the covariance and the method give.
    REAL = auto()
    LATTICE = auto()  # Its covariance is a convolution on a lattice in every axis.
    BY_COVARIANCE = auto()  # It is made from its covariance, and needs no spectrum.
    STATIONARY = auto()  # Its values have one variance, and not only its increments.
    LINEAR = auto()  # It is a fixed linear map of noise.
    UNCONSTRAINED = auto()  # It need not obey an equation.
    # What a step may keep or lose.
    GAUSSIAN = auto()
    SCALE = auto()  # Its `mean` and `variance` still describe a Gaussian field.
    COVARIANCE = auto()  # Its values have the model's covariance.
    CONTINUOUS = auto()
    ONE_TO_ONE = auto()  # Its values tell the Gaussian field under them.
    PAIRS = auto()  # It differs from its antithetic partner.
    NO_DIVERGENCE = auto()
    SLABS = auto()  # It can be made a block at a time.


EVERYTHING = frozenset(each for each in Feature if each.value >= Feature.GAUSSIAN.value)
"""That a step can keep."""
