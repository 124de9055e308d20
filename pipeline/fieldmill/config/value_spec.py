"""A field's keys for what becomes of its Gaussian values."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    InstanceOf,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from fieldmill import files
from fieldmill.config import content, maps, other_words, parameters, reading_keys, timing
from fieldmill.config.content import Content
from fieldmill.config.observation_spec import ObservationSpec
from fieldmill.config.reading_keys import column_of, hints_of
from fieldmill.config.schema import Number, Problem, Table, config_folder, grid_axes, refuse_unknown
from fieldmill.files import names
from fieldmill.wording import nearest
from fieldmill_engine.covariance import laws
from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.steps import compatibility
from fieldmill_engine.steps.marginal import EMPIRICAL, LOGNORMAL, Marginal
from fieldmill_engine.steps.mean import Mean
from fieldmill_engine.steps.transforms import TRANSFORMS

_Size = Annotated[Number, Field(ge=-1e50, le=1e50)]


class MarginalSpec(Table):
    """A law. The shape parameters of one from `scipy.stats` are its other attributes."""

    model_config = ConfigDict(extra="allow")

    name: str
    file: InstanceOf[Content] | None = None

    @property
    def shapes(self) -> dict[str, float]:
        return dict(self.model_extra or {})

    @model_validator(mode="before")
    @classmethod
    def _resolve(cls, data: Any, info: ValidationInfo) -> Any:
        data = {"name": data} if isinstance(data, str) else data
        if not isinstance(data, Mapping):
            raise ValueError('must be a name, or a table such as { name = "gamma", a = 2.0 }')
        name = data.get("name", EMPIRICAL if "file" in data else None)
        if name == EMPIRICAL:
            return {"name": name, "file": _sample(data, info)}
        if name == LOGNORMAL:
            refuse_unknown(data, ["name"])
            return data
        return _scipy_law(name, data)


def _sample(data: Mapping[str, Any], info: ValidationInfo) -> Content:
    refuse_unknown(data, ["name", "file", "column", *reading_keys.OF_GRIDS])
    if "file" not in data:
        raise Problem("file", 'missing. Write { name = "empirical", file = "…", column = "…" }')
    if recorded := content.recorded(data["file"], info.context):
        return recorded
    table = files.read_table(data["file"], config_folder(info), hints_of(data))
    table = table.having([data.get("column")])
    if "column" not in data and table.width > 1 and len(table.first_rows(2)) == 1:
        table = table.transposed() or table  # A single row of values.
    indexed = table.width == 2 and len(table.names) == 2 and names.is_index(table.names[0])
    if "column" not in data and table.width > 1 + indexed:
        known = ", ".join(table.names[:50]) or f"1 to {table.width}"
        raise Problem("column", f"missing. Choose one of {known}")
    found = table.numbers({"values": column_of(data, "column", 1 + indexed)}, gaps="drop")
    sample = np.sort(found["values"])
    if not 1e-50 < sample[-1] - sample[0] < 1e50:
        raise Problem("column", "needs values that differ, by less than 1e50. Choose another")
    return Content.of({"values": sample}, found.reading)


def _scipy_law(name: object, data: Mapping[str, Any]) -> dict[str, Any]:
    from scipy import stats  # Slow to import.

    known = {key: law for key, law in vars(stats).items() if isinstance(law, stats.rv_continuous)}
    if not isinstance(name, str) or name not in known:
        guess = nearest(name, [LOGNORMAL, EMPIRICAL, *known], "laws").partition("The laws")[0]
        fix = f'Give "{LOGNORMAL}", "{EMPIRICAL}", or a continuous law of scipy.stats'
        raise Problem("name", f"{'unknown law' if name else 'missing'}. {guess}{fix}")
    shapes = (known[name].shapes or "").replace(",", " ").split()
    for key in data.keys() & {"loc", "scale"}:
        raise Problem(key, "follows from the field's `mean` and `variance`. Set those instead")
    refuse_unknown(data, ["name", *shapes])
    for key in shapes:
        if key not in data:
            raise Problem(key, f"{name} needs {', '.join(shapes)}. Write {{ name = …, {key} = … }}")
        if type(data[key]) not in (int, float) or not abs(data[key]) < 1e300:
            raise Problem(key, "must be a finite number, without quotes")
    given = {key: float(data[key]) for key in shapes}
    with np.errstate(all="ignore"):
        if np.isnan(known[name].support(**given)).any():
            raise Problem(shapes[0], f"no {name} law has {given}. See scipy.stats.{name}")
    return {"name": name, **given}


class TransformSpec(Table):
    model_config = ConfigDict(extra="allow")

    name: str
    proportions: list[float] | None = None
    values: list[float] | None = None
    connect: str | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in TRANSFORMS[self.name].parameters()}

    @model_validator(mode="before")
    @classmethod
    def _resolve(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping):
            return data
        name, given = data.get("name"), {key: data[key] for key in data if key != "name"}
        if not isinstance(name, str) or name not in TRANSFORMS:
            if advice := other_words.transform_advice(name):
                raise Problem("name", f"unknown transform; {advice}")
            cause = "unknown transform" if name else "missing"
            raise Problem("name", f"{cause}. {nearest(name, TRANSFORMS, 'transforms')}")
        refuse_unknown(data, ["name", *TRANSFORMS[name].parameters()])
        if name == "facies":
            if not isinstance(shares := data.get("proportions"), list) or len(shares) < 2:
                fix = 'as in { name = "facies", proportions = [0.3, 0.7] }'
                raise Problem("proportions", f"must list two or more shares, {fix}")
            given.setdefault("values", list(range(len(shares))))
        table = parameters.table_of(TRANSFORMS[name])
        return {"name": name, **dict(table.model_validate(given, context=info.context))}

    @model_validator(mode="after")
    def _classes_fit(self) -> Self:
        if self.proportions:
            if abs(math.fsum(self.proportions) - 1) > 1e-6:
                total = math.fsum(self.proportions)
                raise Problem("proportions", f"add up to {total:.7g}. Make them add up to 1")
            if len(self.values or ()) != len(self.proportions):
                raise Problem("values", f"must be {len(self.proportions)}, one for each proportion")
        return self


class TrendSpec(Table):
    """Slopes by axis, and values on a grid. Both are added to `mean`."""

    time: _Size | None = None
    z: _Size | None = None
    y: _Size | None = None
    x: _Size | None = None
    file: InstanceOf[Content] | None = None
    """`values`, and each of their axes' coordinates, which are empty if the data has none."""

    @property
    def slopes(self) -> dict[str, float]:
        return {axis: slope for axis, slope in dict(self).items() if slope and axis != "file"}

    @model_validator(mode="wrap")
    @classmethod
    def _resolve(cls, data: Any, handler: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping) or not data:
            raise ValueError('give slopes by axis, as in { x = 0.01 }, or { file = "mean.nc" }')
        reading = ["variable", *reading_keys.OF_GRIDS] * ("file" in data)
        refuse_unknown(data, [*grid_axes(info), "file", *reading])
        keys = {key: value for key, value in data.items() if key not in reading}
        if "file" in data:
            keys["file"] = maps.read(data, info)
        return handler(keys)


class ValueSpec(Table):
    mean: Number = 0.0
    trend: TrendSpec | None = None
    marginal: MarginalSpec | None = None
    transform: list[TransformSpec] | None = None
    envelope: Annotated[dict[str, Any] | None, PlainValidator(timing.checked_envelope)] = None
    observations: ObservationSpec | None = None

    @property
    def steps(self) -> dict[str, TransformSpec]:
        """The transforms by name."""
        return {step.name: step for step in self.transform or ()}

    @model_validator(mode="before")
    @classmethod
    def _moments_of_a_sample(cls, data: Any, info: ValidationInfo) -> Any:
        """An empirical law keeps its own mean and variance, unless others are given."""
        marginal = data.get("marginal") if isinstance(data, Mapping) else None
        if not isinstance(marginal, Mapping) or "file" not in marginal:
            return data
        sample = _Marginal.model_validate(
            {"marginal": marginal}, context=info.context
        ).marginal.file
        assert sample
        mean, variance = laws.sample_moments(sample.arrays["values"])
        own = {"mean": mean} if _sets_variance(data) else {"mean": mean, "variance": variance}
        return {**own, **data, "marginal": {"file": sample}}

    @field_validator("mean", mode="before")
    @classmethod
    def _constant(cls, mean: Any) -> Any:
        if isinstance(mean, Mapping) or hasattr(mean, "dims"):
            raise ValueError('must be a number. For a mean that varies, set trend = { file = "…" }')
        return mean

    @field_validator("transform", mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        steps = [] if given is None else given if isinstance(given, list) else [given]
        return [{"name": step} if isinstance(step, str) else step for step in steps] or None

    @model_validator(mode="after")
    def _stages_fit(self) -> Self:
        if len(self.steps) < len(self.transform or ()):
            raise Problem("transform", "names one twice. Remove one")
        kinds = [self.marginal and Marginal, *map(TRANSFORMS.get, self.steps), self.trend and Mean]
        if found := compatibility.conflict([kind for kind in kinds if isinstance(kind, type)], {}):
            raise Problem(*found)
        if self.marginal and self.marginal.name == LOGNORMAL and not self.mean > 0:
            fix = "Give that of the values: for 1 + δ, or any factor that averages 1, `mean = 1`"
            if self.mean < 0:
                fix = (
                    "Give that of the values. If `mean` and `variance` are those of their "
                    'natural logarithm, write `transform = "exp"` in place of the marginal'
                )
            raise Problem("mean", f"a lognormal's is above 0. {fix}")
        return self


class _Marginal(BaseModel):
    """Reads that key alone, so that a refusal has the same path as in a field."""

    marginal: MarginalSpec


def _sets_variance(field: Mapping[str, Any]) -> bool:
    """Whether other keys fix the variance. A table or a function can be scaled to any."""
    model = MODELS.get(field["model"]) if isinstance(field.get("model"), str) else None
    given = [each for key, each in (model.parameters() if model else {}).items() if key in field]
    return not model or any(each.sets_variance and each.kind == "number" for each in given)
