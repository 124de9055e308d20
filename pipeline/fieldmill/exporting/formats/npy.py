"""NumPy's own format, with the axes of the store less those that the file's name tells."""

from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from fieldmill.exporting.ensemble import Ensemble
from fieldmill.exporting.formats.base import Format


def write(ensemble: Ensemble, path: Path) -> None:
    sizes = {"realization": len(ensemble.numbers), **ensemble.sizes}
    header = {
        "descr": npy.dtype_to_descr(ensemble.dtype),
        "fortran_order": False,
        "shape": tuple(n for dim, n in sizes.items() if dim not in ensemble.selected),
    }
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header)
        for _, fields in ensemble.blocks():
            (values,) = fields.values()
            file.write(np.ascontiguousarray(values, ensemble.dtype).data)


NPY = Format("NumPy array", (".npy",), write, {"realization", "time", "layer"}, complex=True)
