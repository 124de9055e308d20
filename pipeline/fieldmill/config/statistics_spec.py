"""The config's table of what `run` computes, whose keys are also the options of `statistics`."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from fieldmill.config.schema import Flag, Integer, Number, Problem, Table, per_axis
from fieldmill.wording import nearest

DEFAULT = ("moments", "spectrum")
OF_RECORDS = ("response_spectrum", "evolutionary_spectrum")
ESTIMATORS = (
    *DEFAULT,
    *("errors", "pooled", "extremes", "exceedance", "histogram", "quantiles"),
    *("radial_spectrum", "cross_spectrum", "covariance", "cross_covariance", "variogram"),
    *("station_covariance", "coherency", "angular_spectrum", "probability"),
    *OF_RECORDS,
)
SPECTRA = ("spectrum", "radial_spectrum", "cross_spectrum")
LAGGED = ("covariance", "cross_covariance", "variogram")

# A key that only one estimator reads also asks for it.
_ASKS_FOR = {
    "thresholds": "exceedance",
    "quantiles": "quantiles",
    "quantile_bins": "quantiles",
    "bins": "histogram",
    "range": "histogram",
    "directions": "variogram",
    "periods": "response_spectrum",
    "damping": "response_spectrum",
}
_READ_BY = {
    "window": (*SPECTRA, "coherency", "evolutionary_spectrum"),
    "detrend": (*SPECTRA, *LAGGED),
    "max_lag": LAGGED,
}

_Some = Field(min_length=1, max_length=1000)
_Sorted = AfterValidator(lambda values: sorted(set(values)))
_Lag = Annotated[Number, Field(ge=0)]


class StatisticsSpec(Table):
    """Recorded in the store, but no part of the definition."""

    store_fields: Flag | None = None
    compute: list[str] | None = None
    thresholds: Annotated[list[Number], _Some, _Sorted] | None = None
    quantiles: Annotated[list[Annotated[Number, Field(ge=0, le=1)]], _Some, _Sorted] | None = None
    quantile_bins: Annotated[Integer, Field(ge=4, le=2**16)] | None = None
    bins: Annotated[Integer, Field(ge=2, le=2**20)] | None = None
    range: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    window: Literal["hann", "hamming", "blackman", "tukey", "boxcar"] | None = None
    detrend: Literal["mean", "linear"] | None = None
    max_lag: Annotated[dict[str, _Lag | None], per_axis(None)] | None = None
    directions: Annotated[list[Number], _Some, _Sorted] | None = None
    segment: Annotated[Integer, Field(ge=2)] | None = None
    periods: Annotated[list[Annotated[Number, Field(gt=0)]], _Some, _Sorted] | None = None
    damping: Annotated[Number, Field(ge=0, lt=1)] | None = None

    def estimators(self, default: tuple[str, ...] = DEFAULT) -> frozenset[str]:
        """What is computed: `compute`, or else `default`, and what the other keys ask for."""
        chosen = set(default if self.compute is None else self.compute)
        chosen |= {name for key, name in _ASKS_FOR.items() if getattr(self, key) is not None}
        if self.segment and "evolutionary_spectrum" not in chosen:
            chosen.add("coherency")
        if "errors" in chosen and not chosen & {"pooled", "exceedance"}:
            chosen.add("moments")
        return frozenset(chosen)

    @field_validator("compute")
    @classmethod
    def _known(cls, names: list[str] | None) -> list[str] | None:
        for name in names or ():
            if name not in ESTIMATORS:
                raise ValueError(f"{name!r} is unknown. {nearest(name, ESTIMATORS, 'estimators')}")
        return names and [name for name in ESTIMATORS if name in names]

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        chosen = self.estimators()
        if "exceedance" in chosen and not self.thresholds:
            raise Problem("thresholds", "missing. List the values whose exceedance is wanted")
        if self.range and not 0 < self.range[1] - self.range[0] < float("inf"):
            raise Problem("range", "must be the lowest edge and then the highest")
        for key, readers in _READ_BY.items():
            if getattr(self, key) is not None and not chosen.intersection(readers):
                fix = f"Add one of {', '.join(readers)} to `compute`, or remove this key"
                raise Problem(key, f"nothing that is computed uses it. {fix}")
        if self.store_fields is False and not chosen:
            raise Problem("store_fields", "with `compute` empty, nothing would be stored")
        return self
