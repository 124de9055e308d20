"""The stream of noise that each variable has."""

import hashlib
import unicodedata

import numpy as np

from fieldmill_engine.numerics.arrays import Array


def stream(seed: int, variable: str) -> Array:
    """The four 32-bit words from which each realization of a variable gets its key."""
    text = f"{seed}:{unicodedata.normalize('NFC', variable)}"
    digest = hashlib.blake2b(text.encode(), digest_size=16, person=b"fieldmill.noise1").digest()
    return np.frombuffer(digest, "<u4").astype(np.uint64)


def further(words: Array, number: int) -> Array:
    """Another stream of the same variable, independent of its first and of each other."""
    text = np.r_[words, number].astype("<u4").tobytes()
    digest = hashlib.blake2b(text, digest_size=16, person=b"fieldmill.noise2").digest()
    return np.frombuffer(digest, "<u4").astype(np.uint64)
