"""The Cholesky factors of many small Hermitian Toeplitz matrices at once, by Schur's algorithm."""

import numpy as np

from fieldmill_engine.numerics.arrays import Array

_PIECE = 2**12


def make_definite(columns: Array) -> None:
    """Add to the diagonals about the least that lets them be factored. The first axis holds each
    matrix's first column.
    """
    columns = columns.reshape(len(columns), -1)
    least = 1e-16 * np.abs(columns[0]).max() + 1e-300
    for start in range(0, columns.shape[1], _PIECE):
        piece = columns[:, start : start + _PIECE]
        piece[0] = np.maximum(piece[0].real, least)
        left, load = np.arange(piece.shape[1]), np.maximum(1e-14 * np.abs(piece).max(axis=0), least)
        while (left := left[~(factor(piece[:, left])[-1][0].real > 0)]).size:
            piece[0, left] += load[left]
            load *= 4


def factor(columns: Array) -> list[Array]:
    """Each column of L from its diagonal down. It is NaN from where a matrix is not definite."""
    with np.errstate(invalid="ignore", divide="ignore"):
        found = [u := columns / np.sqrt(columns[0].real)]
        v = u
        for _ in range(1, len(columns)):
            u, v = u[:-1], v[1:]
            reflection = v[0] / u[0]
            size = np.sqrt(1 - np.abs(reflection) ** 2)
            u = (u - reflection.conj() * v) / size
            v = size * v - reflection * u  # In this form, rounding does not grow.
            found.append(u)
    return found
