"""The schema of the keys that a model or a transform declares."""

from functools import cache, partial
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, InstanceOf, PlainValidator, ValidationInfo, create_model

from fieldmill.config import functions
from fieldmill.config.content import Content
from fieldmill.config.schema import Number, Table, config_folder, per_axis
from fieldmill_engine.covariance.models.base import Parameter, Parametrized


@cache
def table_of(owner: type[Parametrized]) -> type[BaseModel]:
    keys: dict[str, Any] = {}
    for name, parameter in owner.parameters().items():
        kind = _annotation(name, parameter)
        if parameter.default is None:
            kind = kind | None
        keys[name] = (kind, ... if parameter.required else parameter.default)
    return create_model(owner.__name__, __base__=Table, **keys)


def _annotation(name: str, parameter: Parameter) -> Any:
    limits = Field(gt=parameter.above, ge=parameter.at_least, le=parameter.at_most)
    number: Any = Annotated[Number, limits]
    match parameter.kind:
        case "number":
            return number
        case "numbers":
            return Annotated[list[number], Field(min_length=1)]
        case "lengths":
            return Annotated[dict[str, number], per_axis(among="length_axes")]
        case "vector":
            return Annotated[dict[str, number], per_axis(0, among="spatial_axes")]
        case "function":
            return Annotated[functions.Function, PlainValidator(partial(_radial_function, name))]
        case "data":
            return InstanceOf[Content]
        case "reading":
            return type(None)
        case choices:
            return Literal[choices]


def _radial_function(role: str, given: object, info: ValidationInfo) -> functions.Function:
    return functions.find_radial(given, config_folder(info), role)
