"""Unscaled complex transforms in place, from SciPy or from FFTW."""

import numpy as np
from scipy import fft

from fieldmill_engine.numerics import buffers
from fieldmill_engine.numerics.arrays import Array


class Scipy:
    minds_alignment = False
    """Whether its rounding depends on where the values lie in memory."""

    def along(self, values: Array, axis: int, forward: bool) -> None:
        transform, norm = (fft.fft, "backward") if forward else (fft.ifft, "forward")
        result = transform(values, axis=axis, norm=norm, overwrite_x=True)
        if not np.may_share_memory(result, values):  # SciPy may overwrite, but does not promise to.
            values[...] = result


class Fftw(Scipy):
    """Plans are estimated, never measured: a timed choice would change the rounding."""

    minds_alignment = True

    def __init__(self) -> None:
        import pyfftw

        self._plan = pyfftw.FFTW

    def along(self, values: Array, axis: int, forward: bool) -> None:
        plans = buffers.own(self)
        if (plan := plans.get(key := (values.shape, values.dtype, axis, forward))) is None:
            direction = "FFTW_FORWARD" if forward else "FFTW_BACKWARD"
            plan = plans[key] = self._plan(values, values, (axis,), direction, ("FFTW_ESTIMATE",))
        plan.update_arrays(values, values)
        plan.execute()


LIBRARIES = {"scipy": Scipy, "fftw": Fftw}
