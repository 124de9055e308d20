"""`export`: everything is checked, and then the realizations stream into their files."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from fieldmill import progress, storage
from fieldmill.config import loading
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.exporting import drafts, formats, names, sources
from fieldmill.exporting.ensemble import Ensemble, Values
from fieldmill.exporting.formats.base import Format
from fieldmill.exporting.names import Template
from fieldmill.store import state
from fieldmill.wording import counted

_NOUNS = {"time": "instant"}


def export(
    source: sources.Source,
    out: str | Path,
    *,
    realizations: Iterable[int] | slice | None = None,
) -> list[Path]:
    """Write realizations in the format that the suffix of `out` names, and return the files.

    Memory does not grow with the ensemble. A file takes its name only when it is whole, and then
    replaces any file of that name.

    Args:
        source: The path or URL of a complete store, or a config, whose values are then made here.
        out: A path that ends in .nc, .tif, .asc, .vti, .vtu, .vtk, .msh, .xdmf, .gslib, .grdecl,
            .inc, .mf6, .bts, .bin, .npy or .csv. With `{realization}`, `{field}`, `{time}` or
            `{layer}` in it, each has a file.
        realizations: Their numbers, in the order wanted. By default, all.
    """
    return write(source, out, realizations)


def write(
    source: sources.Source,
    out: str | Path,
    realizations: Iterable[int] | slice | None,
    settings: Sequence[str] = (),
    show_progress: bool = False,
) -> list[Path]:
    template = Template.of(out)
    kind = formats.of(template.text)
    whole, inputs = _opened(source, settings)
    ensemble = sources.chosen(whole if kind.complex else whole.in_real_parts(), realizations)
    _require_fit(kind, ensemble, template)
    paths = template.paths(ensemble)
    _require_free(paths, inputs)

    passes = 1 if template.reads_once(ensemble) else len(paths)
    title = f"Writing {counted(len(paths), 'file')} as {kind.name}"
    with progress.reporting(title, passes * len(ensemble.numbers), show_progress) as advance:
        if show_progress:
            ensemble = replace(ensemble, read=partial(_counting, ensemble.read, advance))
        writers = (partial(kind.write, each) for each in template.contents(ensemble))
        drafts.write_all(zip(paths, writers, strict=True))
    return paths


def _opened(source: sources.Source, settings: Sequence[str]) -> tuple[Ensemble, list[Path]]:
    """With the files and folders that it comes from."""
    if not sources.is_config(source):
        assert not isinstance(source, Spec | Mapping)
        if settings:
            raise ConfigError("--set changes a config, and the source is a store. Leave it out.")
        found = state.existing(source)
        places = storage.resolve(source), found.place
        return sources.of_store(found), [place.local for place in places if place.local]
    config = str(source) if isinstance(source, storage.StoragePath) else source
    if isinstance(config, Spec):
        return sources.of_config(config), []
    spec, file = loading.read(config, settings), loading.file_of(config)
    with loading.naming(config):
        tables = loading.read_tables(config)
        for setting in settings:
            loading.apply_setting(tables, setting)
        named = sources.named_files(tables, file.parent if file else Path())
        return sources.of_config(spec), [each for each in named if os.path.isfile(each)]  # noqa: PTH113


def _require_fit(kind: Format, ensemble: Ensemble, template: Template) -> None:
    try:
        kind.check(ensemble)
    except ConfigError as error:
        raise ConfigError(f"out = {template.text}: {kind.name} {error}.") from None
    number = names.counts(ensemble)
    if excess := [p for p, n in number.items() if n > 1 and p not in kind.holds | template.parts]:
        path = Path(template.text)
        better = path.with_stem(path.stem + "".join(f"_{{{part}}}" for part in excess))
        many = " and ".join(counted(number[part], _NOUNS.get(part, part)) for part in excess)
        raise ConfigError(
            f"out = {template.text}: one file of {kind.name} cannot hold {many}. For a file each, "
            f"write {better}"
        )
    each = {part: 1 if part in template.parts else n for part, n in number.items()}
    if (arrays := math.prod(each.values())) > kind.most_bands:
        raise ConfigError(
            f"out = {template.text}: {kind.name} holds at most {kind.most_bands:,} bands, and "
            f"these are {arrays:,}. Put {{realization}} or {{time}} in the name."
        )


def _require_free(paths: list[Path], inputs: list[Path]) -> None:
    ((commonest, count),) = Counter(paths).most_common(1)
    if count > 1:
        raise ConfigError(f"{count} files would be {commonest}. Put a sign between the numbers.")
    kept = {each.resolve() for each in inputs}
    for folder in {path.parent for path in paths}:
        for above in (folder.resolve(), *folder.resolve().parents):
            if above in kept and above.is_dir():
                raise ConfigError(f"{folder} lies in the store. Write the files beside it.")
            if os.path.isfile(above):  # noqa: PTH113
                raise ConfigError(f"{above} is a file, so it cannot hold others. Change `out`.")
    for path in filter(os.path.exists, paths):
        if not path.is_file():
            raise ConfigError(f"{path} exists and is not a file. Choose another name.")
        if path.resolve() in kept:
            raise ConfigError(f"{path} is an input of the config. Choose another name.")


def _counting(
    read: Callable[[Sequence[str], Sequence[int]], Values],
    advance: Callable[[int], None],
    fields: Sequence[str],
    numbers: Sequence[int],
) -> Values:
    values = read(fields, numbers)
    advance(len(numbers))
    return values
