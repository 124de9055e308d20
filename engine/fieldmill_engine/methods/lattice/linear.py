"""A lattice's fields as a linear map, in double precision, and the steps that other maps share."""

import math

import numpy as np
from scipy import fft

from fieldmill_engine.covariance import folding
from fieldmill_engine.methods.lattice.weights import Factor
from fieldmill_engine.numerics.arrays import (
    Array,
    Shape,
    half_shape,
    whole,
)


def field_count(factor: Factor) -> int:
    return max(factor)[0] + 1


def mixed(factor: Factor, modes: Array) -> Array:
    """L times the modes of all the fields."""
    return np.array([sum(factor[j, k] * modes[k] for k in range(j + 1)) for j in range(len(modes))])


def unmixed(factor: Factor, modes: Array) -> Array:
    """Lᴴ times them."""
    later = (range(k, len(modes)) for k in range(len(modes)))
    return np.array([sum(factor[j, js[0]].conj() * modes[j] for j in js) for js in later])


def to_complex(noise: Array, shape: Shape) -> Array:
    """Of variance 1."""
    return np.ascontiguousarray(noise, float).view(complex).reshape(-1, *shape) / math.sqrt(2)


def to_real(modes: Array) -> Array:
    return np.ascontiguousarray(modes, complex).view(float).ravel() / math.sqrt(2)


class LatticeMap:
    """White noise on a lattice, convolved with the root of the covariance and cropped."""

    def __init__(self, shape: Shape, lattice: Shape, factor: Factor, is_complex: bool) -> None:
        modes = lattice if is_complex else half_shape(lattice)
        self._factor = {pair: folding.unfold(each, modes) for pair, each in factor.items()}
        self._shape, self._lattice, self._complex = shape, lattice, is_complex
        self._axes = tuple(range(1, len(shape) + 1))
        self.inputs = field_count(factor) * math.prod(lattice) * (1 + is_complex)

    def forward(self, noise: Array) -> Array:
        if self._complex:
            modes, inverse = to_complex(noise, self._lattice), fft.ifftn
        else:
            white = noise.reshape(-1, *self._lattice)
            modes, inverse = fft.rfftn(white, axes=self._axes, norm="ortho"), fft.irfftn
        values = inverse(mixed(self._factor, modes), self._lattice, self._axes, "forward")
        return np.ascontiguousarray(values[:, *whole(self._shape)])

    def transpose(self, values: Array) -> Array:
        transform = fft.fftn if self._complex else fft.rfftn
        modes = transform(values.reshape(-1, *self._shape), self._lattice, self._axes)
        modes = unmixed(self._factor, modes)
        if self._complex:
            return to_real(modes)
        return np.ravel(fft.irfftn(modes, self._lattice, self._axes, "ortho"))
