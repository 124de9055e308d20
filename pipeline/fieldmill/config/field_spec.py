"""The config's tables for fields, their models, and the couplings that cross-correlate them."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from fieldmill.config import (
    covmodel,
    facies_spec,
    functions,
    other_words,
    parameters,
    table_spec,
    varying,
)
from fieldmill.config.draws import Draw
from fieldmill.config.schema import (
    Flag,
    Number,
    Problem,
    Table,
    config_folder,
    grid_axes,
    per_axis,
    refuse_unknown,
)
from fieldmill.config.value_spec import ValueSpec
from fieldmill.config.varying import VARYING, Sources, with_numbers
from fieldmill.config.wind_spec import IecSpec
from fieldmill.wording import nearest
from fieldmill_engine.covariance.models import MODELS

SUM = "sum"
COUPLED = "coupled"

# Fourth powers of the values must stay inside float64.
_Variance = Annotated[Number, Field(gt=1e-120, le=1e120)]
_Scale = Annotated[Number, Field(gt=1e-30, le=1e30)]
_Names = Annotated[list[str], Field(min_length=1)]


class Component(Table):
    """A model and its variance. The model's own parameters are its other attributes."""

    model_config = ConfigDict(extra="allow")

    model: str
    variance: _Variance | None = None

    _no_sum: ClassVar[str] = "sums do not nest. List its components among these"

    @property
    def parameters(self) -> dict[str, Any]:
        return {key: each for key, each in (self.model_extra or {}).items() if key != VARYING}

    @property
    def varying(self) -> Sources:
        return dict((self.model_extra or {}).get(VARYING, {}))

    def fixing(self, key: str, value: float) -> Self:
        """With a number in the place of one that varies."""
        own = key.partition(".")[0]
        old = getattr(self, own)
        new = dict.fromkeys(old, value) if isinstance(old, dict) and own == key else value
        rest = {each: source for each, source in self.varying.items() if each != key}
        return self.model_copy(update=with_numbers({own: old}, {key: new}) | {VARYING: rest})

    @model_validator(mode="before")
    @classmethod
    def _model_parameters(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping):
            return data
        whole_field = "components" in cls.model_fields
        names = [*MODELS, SUM, COUPLED, facies_spec.PLURIGAUSSIAN] if whole_field else list(MODELS)
        name = data.get("model")
        if name is None:
            every = {key: None for model in MODELS.values() for key in model.parameters()}
            ours = {key: None for key in data if not other_words.is_known(key)}
            refuse_unknown(ours, [*cls.model_fields, *every])
            raise Problem("model", f"missing. The models are: {', '.join(names)}")
        if functions.is_user_model(name):
            try:
                found = functions.instance(name, config_folder(info))
            except ValueError as error:
                raise Problem("model", str(error)) from None
            if covmodel.is_covmodel(found):
                data = {**data, **covmodel.as_keys(found, data, info.context or {})}
            else:
                data = {**data, **functions.roles_of(name, found), "model": "custom"}
            name = data["model"]
        if name == SUM and not whole_field:
            raise Problem("model", cls._no_sum)
        if not isinstance(name, str) or name not in names:
            advice = other_words.model_advice(name)
            guess = f". {nearest(name, names, 'models')}"
            raise Problem("model", f"unknown model{f'; {advice}' if advice else guess}")
        if "components" in data and whole_field and name != SUM:
            raise Problem("components", f'belongs to a sum. Set model = "{SUM}"')
        if name == facies_spec.PLURIGAUSSIAN:
            return facies_spec.checked(data, info)
        if name in (SUM, COUPLED):
            refuse_unknown(data, [k for k in cls.model_fields if name == SUM or k != "variance"])
            return data

        declared = MODELS[name].parameters()
        known = [key for key in (*cls.model_fields, *declared) if key != "components"]
        for key in (key for key in data if key not in known):
            if advice := other_words.key_advice(key, data, known, grid_axes(info)):
                raise Problem(key, f"unknown key; {advice}")
        refuse_unknown(data, known)
        data, sources = varying.separated(data, declared, info)
        given = {key: data[key] for key in declared if key in data}
        if "file" in declared:
            given = table_spec.resolve(name, given, info)
        if sources:
            data[VARYING] = varying.within_limits(sources, partial(_check_one, name, given, info))
        values = _check_parameters(name, given, info)
        variance = data.get("variance")
        scaled = [
            key for key in declared if declared[key].sets_variance and values[key] is not None
        ]
        scaled.sort(key=lambda key: declared[key].kind != "number")
        if scaled and variance is not None and declared[scaled[0]].kind == "number":
            if scaled[0] not in data:
                raise Problem("variance", f"follows from `{scaled[0]}` in this model. Remove it")
            raise Problem(scaled[0], "fixes the variance. Remove either it or `variance`")
        return {**data, **values, "variance": 1.0 if variance is None and not scaled else variance}


class FieldSpec(ValueSpec, Component):
    model_config = ConfigDict(extra="allow")

    nugget: Annotated[Number, Field(ge=0)] = 0.0
    units: str | None = None
    components: Annotated[list[Component], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        if self.model != SUM:
            drawn = self.varying.get("variance")
            if isinstance(drawn, Draw) and self.nugget > drawn.ends[0]:
                raise Problem(
                    "nugget", "is a part of `variance`, and above its least draw. Lower it"
                )
            if self.variance is not None and self.nugget > self.variance:
                fix = (
                    f"is a part of `variance`, which is {self.variance:g}. Raise that to the total"
                )
                raise Problem("nugget", fix)
        elif self.components is None:
            raise Problem("components", "missing. List the models to add, each as a table")
        elif self.variance is not None:
            total = self.nugget + sum(part.variance or math.nan for part in self.components)
            if not math.isclose(total, self.variance):
                fix = "is not the total of the components and the nugget. Remove it"
                raise Problem("variance", fix)
        return self

    @field_validator("observations", mode="before")
    @classmethod
    def _of_classes(cls, given: Any, info: ValidationInfo) -> Any:
        if any(step.name == "facies" for step in info.data.get("transform") or ()):
            facies_spec.refuse_keys_of_numbers(given)
        return given

    @field_validator("units")
    @classmethod
    def _not_dates(cls, units: str | None) -> str | None:
        if units and "since" in units:
            raise ValueError("xarray would read the field as dates. Leave out the word 'since'")
        return units


class CoherenceSpec(Table):
    between: Annotated[list[str], Field(min_length=2, max_length=2)]
    value: Annotated[Number, Field(ge=-1, le=1)]
    shift: Annotated[dict[str, Annotated[Number, Field(ge=-1e50, le=1e50)]], per_axis(0)] = {}
    decay: Annotated[dict[str, Annotated[Number, Field(ge=0, le=1e50)]], per_axis(0)] = {}


class Structure(Component):
    """One term of a linear model of coregionalization: a correlation times a matrix."""

    between: _Names
    matrix: list[list[Number]]

    _no_sum = "the tables are added already. Give one [[coregionalization]] for each model"

    @model_validator(mode="after")
    def _square(self) -> Self:
        n = len(self.between)
        if [len(row) for row in self.matrix] != [n] * n:
            raise Problem("matrix", f"must be {n} lists of {n} numbers, in the order of `between`")
        if any(self.matrix[j][k] != self.matrix[k][j] for j in range(n) for k in range(j)):
            raise Problem("matrix", "must be symmetric")
        if self.variance not in (None, 1):
            raise Problem("variance", "is given by `matrix`. Remove it")
        return self


class MannSpec(Table):
    length: _Scale
    gamma: Annotated[Number, Field(ge=0, le=100)] = 3.9
    alpha_epsilon: _Scale | None = None
    variance: _Variance | None = None
    averaged: Flag = True

    @model_validator(mode="after")
    def _one_scale(self) -> Self:
        if (self.alpha_epsilon is None) == (self.variance is None):
            fix = "give either this, αε^(2/3), or the `variance` of the component along x"
            raise Problem("alpha_epsilon", fix)
        return self


def _matrix_function(given: object, info: ValidationInfo) -> functions.Function | None:
    return None if given is None else functions.find(given, config_folder(info))


class _Scalar(Component):
    _no_sum = "a flow is projected from one model. Give one, or a `table` of the summed spectrum"


class CrossSpectrumSpec(Table):
    between: _Names
    function: Annotated[Any, PlainValidator(_matrix_function)] = None
    divergence_free: _Scalar | None = None
    mann: MannSpec | None = None
    iec: IecSpec | None = None

    @model_validator(mode="after")
    def _one_kind(self, info: ValidationInfo) -> Self:
        given = [
            key for key in ("function", "divergence_free", "mann", "iec") if getattr(self, key)
        ]
        if len(given) != 1:
            fix = "give exactly one of `function`, `divergence_free`, `mann` and `iec`"
            raise Problem(given[-1] if given else "function", fix)
        for key in self.divergence_free.varying if self.divergence_free else ():
            raise Problem(("divergence_free", *key.split(".")), "must be one number in a flow")
        space = grid_axes(info, "spatial_axes")[::-1]
        if self.iec:
            space = ("x", "y", "z")
            if grid_axes(info) != ("time", "z", "y"):
                raise Problem("iec", "needs the axes y, z and time, and no x")
        if self.mann and grid_axes(info) != ("z", "y", "x"):
            raise Problem("mann", "needs the axes x, y and z. Time at a mast is −x/speed")
        if self.divergence_free and len(space) < 2:
            raise Problem("divergence_free", "needs two or three spatial axes. Add one")
        if not self.function and len(self.between) != len(space):
            raise Problem("between", f"must name the components along {', '.join(space)}, in order")
        return self


def _check_one(
    model: str, given: Mapping[str, Any], info: ValidationInfo, number: Mapping[str, float]
) -> None:
    if "variance" in number:
        TypeAdapter(_Variance).validate_python(number["variance"])
    else:
        _check_parameters(model, with_numbers(given, number), info)


def _check_parameters(model: str, given: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    declared, axes = MODELS[model].parameters(), grid_axes(info)
    context = dict(info.context or {})
    for key, parameter in declared.items():
        if given.get(key) and not set(parameter.needs_axes) <= set(axes):
            needed = " and ".join(parameter.needs_axes)
            raise Problem(key, f"needs a grid with axes {needed}. Remove it, or add the axis")
    if given.get("velocity") is not None or given.get("decay") is not None:
        # Then time has no length, unless one is given for it by name.
        length = given.get("length")
        timed = model == "gneiting" or (isinstance(length, Mapping) and "time" in length)
        context["length_axes"] = axes if timed else axes[1:]
        if "decay" in declared and not axes[1:]:
            raise Problem("velocity" if "velocity" in given else "decay", "needs a spatial axis")
    return dict(parameters.table_of(MODELS[model]).model_validate(given, context=context))
