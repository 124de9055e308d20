"""How many values at each point a quantile's error in rank takes. Arithmetic only."""

import itertools

_HELD_WHOLE = 2**22  # Values of an ensemble that is too small to be worth thinning.


def doublings(realizations: int, width: int) -> int:
    """How often `width` must be doubled to reach so many realizations."""
    return (max(realizations - 1, 0) // width).bit_length()


def summary_width(realizations: int, points: int, bins: int) -> int:
    """The values to keep at each point, so that no rank is off by over 1/`bins` of them all."""
    if realizations * points <= _HELD_WHOLE:
        return realizations
    # Each thinning moves a rank by 1/(2·width) at most.
    widths = ((most, -(-bins * most // 2)) for most in itertools.count(2))
    return min(next(w for most, w in widths if doublings(realizations, w) < most), realizations)
