"""The config's keys as data, read off the classes that check them, and as a JSON Schema.

The schema is for editors. It knows each key and its type, and `load` alone what goes together.
"""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Annotated, Any, get_args, get_origin

from pydantic import BaseModel, TypeAdapter
from pydantic.fields import FieldInfo

from fieldmill.config import parameters
from fieldmill.config.draws import LAWS
from fieldmill.config.field_spec import Component
from fieldmill.config.schema import AXIS_NAMES
from fieldmill.config.spec import Spec
from fieldmill.config.statistics_spec import ESTIMATORS
from fieldmill.config.value_spec import TransformSpec
from fieldmill.text import toml_value
from fieldmill_engine.covariance.models import MODELS, Model
from fieldmill_engine.methods import registry
from fieldmill_engine.steps.transforms import TRANSFORMS

Schema = dict[str, Any]

_NOTES = tomllib.loads(files("fieldmill.config").joinpath("keys.toml").read_text("utf-8"))
_TEXT: Schema = {"type": "string"}
_NUMBER: Schema = {"type": "number"}
_COUNT: Schema = {"type": "integer", "minimum": 1}
_BY_AXIS: Schema = {"type": "object", "propertyNames": {"enum": AXIS_NAMES}}
_TRANSFORM: list[Schema] = [{"enum": list(TRANSFORMS)}, {"$ref": "#/definitions/TransformSpec"}]
_TYPES: dict[str, list[Schema]] = {
    "text": [_TEXT],
    "number": [_NUMBER],
    "count": [_COUNT],
    "flag": [{"type": "boolean"}],
    "column": [_TEXT, _COUNT],
    "numbers": [{"type": "array", "items": _NUMBER}],
    "marks": [_NUMBER, _TEXT, {"type": "array"}],
    "any list": [{"type": "array"}],
    "any table": [{"type": "object"}],
    "sizes": [_BY_AXIS | {"additionalProperties": _COUNT}],
    "texts by axis": [_BY_AXIS | {"additionalProperties": _TEXT}],
    "kriging": [{"enum": ["simple", "ordinary", "universal"]}],
    "model": [{"enum": [*MODELS, *_NOTES["model"]]}, _TEXT | {"pattern": ":"}],
    "weights": [{"enum": ["auto", *sorted(registry.by_weights())]}],
    "estimators": [{"type": "array", "items": {"enum": list(ESTIMATORS)}}],
    "transforms": [*_TRANSFORM, {"type": "array", "items": {"anyOf": _TRANSFORM}}],
}


@dataclass(frozen=True)
class Key:
    name: str
    meaning: str
    schema: Schema
    default: str = ""
    """In Markdown."""
    required: bool = False
    table: type[BaseModel] | None = None
    """The class of the table, or of each table, that it holds."""
    varies: bool = False
    """Whether a map or a draw may stand for its number."""


def keys_of(table: type[BaseModel]) -> list[Key]:
    """In the order of keys.toml. A key that it lacks comes last, with no meaning."""
    notes: Schema = next((_NOTES[c.__name__] for c in table.__mro__ if c.__name__ in _NOTES), {})
    names = dict.fromkeys([*notes, *table.model_fields])
    return [_key(name, table.model_fields.get(name), notes.get(name, "")) for name in names]


def parameters_of(owner: Any) -> list[Key]:
    """The keys of a model or a transform."""
    found, checked = [], parameters.table_of(owner).model_fields
    for name, parameter in owner.parameters().items():
        note = {"meaning": parameter.meaning}
        if parameter.kind in ("function", "data", "reading"):
            note["type"] = "text|any table" if parameter.kind != "reading" else "marks"
        key = _key(name, checked[name], note)
        may_vary = issubclass(owner, Model) and parameter.kind in ("number", "lengths", "vector")
        found.append(replace(key, varies=may_vary))
    return found


def models() -> dict[str, tuple[str, list[Key]]]:
    """The formula and the keys of each."""
    found = {name: (model.formula, parameters_of(model)) for name, model in MODELS.items()}
    for name, notes in _NOTES["model"].items():
        own = [_key(key, None, note) for key, note in notes.items() if key != "formula"]
        found[name] = notes["formula"], own
    return dict(sorted(found.items()))


def tables(table: type[BaseModel] = Spec) -> Iterator[type[BaseModel]]:
    yield table
    for key in keys_of(table):
        yield from tables(key.table) if key.table else ()


def json_schema() -> Schema:
    definitions = {each.__name__: _table(each) for each in tables()}
    kinds = [each for each in tables() if issubclass(each, Component)]
    common = sorted({key.name for each in kinds for key in keys_of(each)})
    own = {name: keys for name, (_, keys) in models().items()}
    definitions["common"] = {"enum": common}
    laws = ({"properties": {law: _TYPES["numbers"][0]}, "required": [law]} for law in LAWS)
    definitions["varying"] = {
        "type": "object",
        "anyOf": [{"required": ["file"]}, {"required": ["history"]}, *laws],
    }
    definitions["models"] = {"allOf": [_own_keys("model", n, each) for n, each in own.items()]}
    for each in kinds:
        known = definitions[each.__name__]
        offered: Schema = {key.name: {} for keys in own.values() for key in keys}
        known["properties"] |= {k: v for k, v in offered.items() if k not in known["properties"]}
        known |= {"additionalProperties": False, "allOf": [{"$ref": "#/definitions/models"}]}
    definitions[TransformSpec.__name__] = {
        "type": "object",
        "properties": {"name": {"enum": list(TRANSFORMS)}},
        "required": ["name"],
        "allOf": [_own_keys("name", n, parameters_of(each)) for n, each in TRANSFORMS.items()],
    }
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "fieldmill config"}
    return head | definitions.pop(Spec.__name__) | {"definitions": definitions}


def _key(name: str, field: FieldInfo | None, given: Any) -> Key:
    note: dict[str, Any] = {"meaning": given} if isinstance(given, str) else given
    inner, schema = _nested(field.annotation) if field else (None, {})
    if "type" in note:
        kinds = _TYPES | {"table": [schema]}
        choices = [each for kind in note["type"].split("|") for each in kinds[kind]]
        schema = {"anyOf": choices} if len(choices) > 1 else choices[0]
    elif field and not inner:
        schema = _plain(field)
    required = note.get("required", bool(field and field.is_required()))
    default = ""
    if field and not (field.is_required() or field.default_factory):
        default = "" if field.default in (None, {}, []) else f"`{toml_value(field.default)}`"
    default, varies = note.get("default", default), note.get("varies", False)
    return Key(name, note["meaning"], schema, default, required, inner, varies)


def _nested(kind: Any) -> tuple[type[BaseModel] | None, Schema]:
    """The table in an annotation, and the schema of what holds it."""
    if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel):
        return kind, {"$ref": f"#/definitions/{kind.__name__}"}
    for inner, schema in map(_nested, get_args(kind)):
        if inner and get_origin(kind) is list:
            return inner, {"type": "array", "items": schema}
        if inner and get_origin(kind) is dict:
            return inner, {"type": "object", "additionalProperties": schema}
        if inner:
            return inner, schema
    return None, {}


def _plain(field: FieldInfo) -> Schema:
    kind: Any = Annotated[field.annotation, None, *field.metadata]
    return dict(_tidy(TypeAdapter(kind).json_schema()))


_LIMITS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def _tidy(schema: Any) -> Any:
    """No null, which TOML lacks. Beside a validator, pydantic keeps its own names of limits."""
    if isinstance(schema, list):
        return [_tidy(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    found = {_LIMITS.get(key, key): _tidy(each) for key, each in schema.items()}
    choices = [each for each in found.pop("anyOf", ()) if each != {"type": "null"}]
    return found | ({"anyOf": choices} if len(choices) > 1 else choices[0] if choices else {})


def _described(keys: list[Key]) -> Schema:
    def described(key: Key) -> Schema:
        text = key.meaning.removesuffix(".") + "." + f" Default: {key.default}." * bool(key.default)
        if key.varies:
            source = {"$ref": "#/definitions/varying"}
            by_axis = _BY_AXIS | {"additionalProperties": {"anyOf": [_NUMBER, source]}}
            is_number = key.schema.get("type") == "number"
            return {
                "description": text,
                "anyOf": [key.schema, source, *[by_axis] * (not is_number)],
            }
        # In draft 7, nothing beside a reference counts.
        return {"description": text} | (
            {"allOf": [key.schema]} if "$ref" in key.schema else key.schema
        )

    return {
        "properties": {key.name: described(key) for key in keys},
        "required": [key.name for key in keys if key.required],
    }


def _table(table: type[BaseModel]) -> Schema:
    is_open = table.model_config.get("extra") == "allow"
    return {"type": "object", **_described(keys_of(table)), "additionalProperties": is_open}


def _own_keys(key: str, name: str, keys: list[Key]) -> Schema:
    """What holds in a table where `key` has this `name`."""
    names = {"enum": [key, *(each.name for each in keys)]}
    allowed = {"anyOf": [names, {"$ref": "#/definitions/common"}]} if key == "model" else names
    return {
        "if": {"properties": {key: {"const": name}}, "required": [key]},
        "then": _described(keys) | {"propertyNames": allowed},
    }
