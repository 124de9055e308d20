"""A long table: a row for each realization and point, and a column for each field."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from fieldmill.exporting import text
from fieldmill.exporting.ensemble import SPACE, Ensemble
from fieldmill.exporting.formats.base import Format
from fieldmill.exporting.names import PARTS


def write(ensemble: Ensemble, path: Path) -> None:
    axes = ensemble.columns("time", *SPACE)
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(["realization", *axes, *ensemble.fields])
    with path.open("wb") as file:
        file.write(header.getvalue().encode())
        text.write_table(file, _with_dates(ensemble), ["realization", *axes], ",")


def _with_dates(ensemble: Ensemble) -> Ensemble:
    """A header has no place for "days since 2000-01-01"."""
    if "time" not in ensemble.coordinates:
        return ensemble
    import xarray as xr  # Slow to import, and no other format needs it.

    label, values = ensemble.coordinates["time"]
    dated = xr.Dataset({"time": ("row", values, label.attrs)})
    dates = xr.decode_cf(dated, decode_timedelta=False).time.values
    if dates.dtype.kind == "M":
        whole_seconds = (dates == dates.astype("datetime64[s]")).all()
        dates = np.datetime_as_string(dates, "s" if whole_seconds else "ns")
    return replace(ensemble, coordinates=ensemble.coordinates | {"time": (label, dates)})


CSV = Format("CSV", (".csv",), write, {*PARTS})
