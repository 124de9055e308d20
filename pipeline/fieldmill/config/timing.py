"""What changes with the time since the waves arrived: an envelope, and a number's history."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import ValidationInfo

from fieldmill.config import parameters
from fieldmill.config.schema import Problem, grid_axes, refuse_unknown
from fieldmill_engine.covariance.models.envelopes import ENVELOPES
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array


def checked_envelope(given: object, info: ValidationInfo) -> dict[str, Any] | None:
    if given is None:
        return None
    if (
        not isinstance(given, Mapping)
        or not isinstance(name := given.get("name"), str)
        or name not in ENVELOPES
    ):
        example = '{ name = "jennings", rise = 2, strong = 8, decay = 4 }'
        raise ValueError(
            f"must be a table such as {example}. The names are: {', '.join(ENVELOPES)}"
        )
    _require_time(info)
    own = {key: each for key, each in given.items() if key != "name"}
    keys = dict(parameters.table_of(ENVELOPES[name]).model_validate(own, context=info.context))
    try:
        ENVELOPES[name](**keys)
    except ModelError as error:
        raise ValueError(str(error)) from None
    return {"name": name} | keys


@dataclass(frozen=True)
class History:
    """Straight between its points, and level before and after them."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, given: Mapping[str, Any], info: ValidationInfo) -> Self:
        refuse_unknown(given, ["history"])
        _require_time(info)
        rows = np.asarray(given["history"], object)
        fits = (
            rows.ndim == 2
            and rows.shape[1] == 2
            and all(type(n) in (int, float) for n in rows.flat)
        )
        if not (
            fits
            and np.isfinite(rows := rows.astype(float)).all()
            and (np.diff(rows[:, 0]) > 0).all()
        ):
            raise Problem(
                "history", "must be [time, value] pairs, as in [[2, 25], [18, 10]], in order"
            )
        return cls(*map(tuple, rows.T.tolist()))

    def __call__(self, elapsed: Array) -> Array:
        return np.asarray(np.interp(elapsed, self.times, self.values))

    def dump(self, brief: bool) -> Any:
        return {"history": [[*each] for each in zip(self.times, self.values, strict=True)]}


def _require_time(info: ValidationInfo) -> None:
    if "time" not in grid_axes(info):
        raise Problem((), "needs an axis of time. Add it to grid.shape")
