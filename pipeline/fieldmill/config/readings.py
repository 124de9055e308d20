"""What a config took from each of its inputs, for the plan to show."""

from collections.abc import Iterator

from fieldmill.config.content import Content
from fieldmill.config.points import PointList
from fieldmill.config.schema import Table
from fieldmill.config.varying import VARYING
from fieldmill.files import Reading


def of(value: object, key: str = "") -> Iterator[tuple[str, Reading]]:
    """Each with its dotted key. A Spec that came from a store has none."""
    if isinstance(value, Content | PointList):
        if value.reading:
            yield key.removesuffix(".file"), value.reading
    elif isinstance(value, Table | dict):
        for name, item in dict(value).items():
            yield from of(item, key if name == VARYING else f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from of(item, f"{key}[{index}]")
