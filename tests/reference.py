"""Slow and obvious versions of what fieldmill computes, sharing no code with it."""

import hashlib
import itertools
import math

import numpy as np
from scipy import special

MASK = 0xFFFFFFFF


def philox(counter, key):
    """Philox4x32-10 on four counter words and two key words, each a number or an array."""
    c0, c1, c2, c3 = (np.asarray(word, np.uint64) for word in counter)
    k0, k1 = (int(word) for word in key)
    for _ in range(10):
        p0, p1 = c0 * np.uint64(0xD2511F53), c2 * np.uint64(0xCD9E8D57)
        c0, c1, c2, c3 = (p1 >> 32) ^ c1 ^ k0, p1 & MASK, (p0 >> 32) ^ c3 ^ k1, p0 & MASK
        k0, k1 = (k0 + 0x9E3779B9) & MASK, (k1 + 0xBB67AE85) & MASK
    return c0, c1, c2, c3


def signed(index, size):
    index %= size
    return index - size if index > size / 2 else index


def stream(seed, name, further=None):
    text = f"{seed}:{name}".encode()
    digest = hashlib.blake2b(text, digest_size=16, person=b"fieldmill.noise1").digest()
    if further is None:
        return digest
    text = digest + further.to_bytes(4, "little")
    return hashlib.blake2b(text, digest_size=16, person=b"fieldmill.noise2").digest()


def key(seed, name, realization, further=None):
    digest = stream(seed, name, further)
    words = np.frombuffer(digest, "<u4")
    return philox((realization & MASK, realization >> 32, words[2], words[3]), words[:2])[:2]


def draws(seed, name, realization, lattice, fixed=False, paired=True, further=None):
    """The draw of every mode of a lattice, in FFT order, as docs/method.md defines it."""
    modes = list(itertools.product(*([signed(i, n) for i in range(n)] for n in lattice)))
    partners = [tuple(signed(-k, n) for k, n in zip(m, lattice, strict=True)) for m in modes]
    drawn = [
        max(pair, key=lambda k: (k[-1], *k[:-1])) for pair in zip(modes, partners, strict=True)
    ]
    k = np.array([(*mode[::-1], 0, 0, 0)[:4] for mode in (drawn if paired else modes)]).T
    first = abs(k[0]) // 2 + 2**31 * (k[0] < 0)
    bits = philox((first, *(k[1:] & MASK)), key(seed, name, realization, further))
    u, v = ((np.where(k[0] % 2, bits[i + 2], bits[i]) + 0.5) / 2**32 for i in (0, 1))
    z = np.exp(2j * np.pi * v) * (1 if fixed else np.sqrt(-np.log(u)))
    if not paired:
        return z.reshape(lattice)

    z = np.where((np.array(drawn) == modes).all(axis=1), z, z.conj())
    alone = np.sign(z.real) if fixed else math.sqrt(2) * z.real
    return np.where((np.array(partners) == modes).all(axis=1), alone, z).reshape(lattice)


def full_weights(half, lattice):
    """The weights of all modes, from those of the half lattice."""
    full = np.empty(lattice)
    for index in np.ndindex(*lattice):
        opposite = tuple(-i % n for i, n in zip(index, lattice, strict=True))
        full[index] = half[index if index[-1] < half.shape[-1] else opposite]
    return full


def phases(shape, lattice):
    """κ·x for every grid point (rows) and mode (columns)."""
    points, modes = (np.array(list(np.ndindex(*sizes))) for sizes in (shape, lattice))
    return 2 * np.pi * points @ (modes / lattice).T


def matern(h, nu):
    s = math.sqrt(2 * nu) * np.maximum(h, 1e-30)
    return 2 ** (1 - nu) / math.gamma(nu) * s**nu * special.kv(nu, s)


# Each radial model, with parameters to try and its correlation as the docs give it.
CORRELATIONS = {
    "exponential": ({}, lambda h: np.exp(-h)),
    "gaussian": ({}, lambda h: np.exp(-(h**2))),
    "matern": ({"nu": 1.3}, lambda h: matern(h, 1.3)),
    "stable": ({"alpha": 1.4}, lambda h: np.exp(-(h**1.4))),
    "spherical": ({}, lambda h: np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)),
    "cubic": (
        {},
        lambda h: np.where(h < 1, 1 - 7 * h**2 + 35 / 4 * h**3 - 7 / 2 * h**5 + 3 / 4 * h**7, 0),
    ),
    "rational_quadratic": ({"alpha": 2.6}, lambda h: (1 + h**2 / 2.6) ** -2.6),
}


def scaled_distance(x, y, length_x, length_y, angle):
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return np.hypot((x * cos + y * sin) / length_x, (y * cos - x * sin) / length_y)


def mann_tensor(k1, k2, k3, length, gamma, steps=48):
    """Mann's Φ_ij for αε^(2/3) = 1, by integrating the equations of rapid distortion.

    In a shear dU/dz, κ₃ falls at the rate κ₁, and du_i/dβ = (2·κ_i·κ₁/κ² − δ_i1)·u₃.
    """
    k1, k2, k3 = np.broadcast_arrays(k1, k2, k3)
    scaled = np.sqrt(k1**2 + k2**2 + k3**2) * length
    beta = gamma * scaled ** (-2 / 3) / np.sqrt(special.hyp2f1(1 / 3, 17 / 6, 4 / 3, -(scaled**-2)))
    start = np.stack([k1, k2, k3 + beta * k1], axis=-1)
    squares = (start**2).sum(axis=-1)
    energy = length ** (5 / 3) * (squares * length**2) ** 2 / (1 + squares * length**2) ** (17 / 6)
    across = np.eye(3) - start[..., None] * start[..., None, :] / squares[..., None, None]
    isotropic = (energy / (4 * np.pi * squares))[..., None, None] * across

    # u₃·κ² stays as it is, which leaves a quadrature over the wave vector's tilt.
    level = np.hypot(k1, k2)
    first, last = np.arctan(start[..., 2] / level), np.arctan(k3 / level)
    distortion = np.zeros((*k1.shape, 3, 3)) + np.eye(3)
    for node, weight in zip(*np.polynomial.legendre.leggauss(steps), strict=True):
        now = np.stack([k1, k2, level * np.tan(first + (last - first) * (node + 1) / 2)], axis=-1)
        size = (now**2).sum(axis=-1)
        rate = 2 * now * (k1 / size)[..., None] - [1, 0, 0]
        distortion[..., 2] += rate * (squares / level / k1 * (first - last) * weight / 2)[..., None]
    return distortion @ isotropic @ np.swapaxes(distortion, -1, -2)


def mann_one_point(k1, length, gamma, limit):
    """F_ij(κ₁): the tensor integrated over |κ₂|, |κ₃| ≤ `limit`, in polar coordinates."""
    angle = (np.arange(160) + 0.5) * 2 * np.pi / 160
    edge = limit / np.maximum(np.abs(np.cos(angle)), np.abs(np.sin(angle)))
    low = np.log(1e-3 * min(k1, 1 / length))
    step = (np.log(edge) - low) / 120
    radius = np.exp(low + (np.arange(120)[:, None] + 0.5) * step)
    tensor = mann_tensor(k1, radius * np.cos(angle), radius * np.sin(angle), length, gamma, 12)
    return np.einsum("rtij,rt->ij", tensor, radius**2 * step * 2 * np.pi / 160)
