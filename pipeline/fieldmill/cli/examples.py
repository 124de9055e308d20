"""The examples of configs/, which a wheel holds as data, and the files that each one reads."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import fieldmill
from fieldmill.errors import ConfigError
from fieldmill.wording import nearest

_PACKAGE = Path(fieldmill.__file__).parent
# An editable install has them in its checkout.
FOLDER = _PACKAGE / "examples"
if not FOLDER.is_dir():
    FOLDER = _PACKAGE.parent.parent / "configs"


@dataclass(frozen=True)
class Example:
    path: Path

    @property
    def summary(self) -> str:
        """The first sentence of its opening comment."""
        opening = self.path.read_text("utf-8")
        opening = re.split(r"\n#?\n", opening)[0]
        words = " ".join(line.strip('#" ') for line in opening.split("\n"))
        return re.split(r"(?<=[^\s.][.])\s(?=[A-Z`])", words)[0].strip()

    @property
    def command(self) -> str:
        program = "fieldmill run" if self.path.parent == FOLDER else "fieldmill rebuild"
        return "python" if self.path.suffix == ".py" else program

    def files(self) -> list[Path]:
        """Itself, and the data, configs and modules that it names."""
        found = [self.path]
        for each in found:
            text = each.read_text("utf-8") if each.suffix in (".toml", ".py") else ""
            for quoted in re.findall(r'"([\w./:-]{1,100})"', text):
                name = re.sub(r":\w+$", ".py", quoted)
                named = Path(os.path.normpath(each.parent / name))
                if named.is_relative_to(FOLDER) and named.is_file() and named not in found:
                    found.append(named)
        return found

    def write(self, folder: Path) -> list[Path]:
        """Nothing is written if a file of the user's would be replaced."""
        copies = {folder / each.relative_to(FOLDER): each.read_bytes() for each in self.files()}
        for copy, content in copies.items():
            if copy.exists() and not (copy.is_file() and copy.read_bytes() == content):
                fix = "Move it, or choose another folder with --out"
                raise ConfigError(f"{copy} is there already, and is not the example's. {fix}.")
        for copy, content in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)
        return list(copies)


def available() -> dict[str, Example]:
    paths = [path for pattern in ("*.toml", "*.py", "catalog/*") for path in FOLDER.glob(pattern)]
    examples = [Example(path) for path in paths if path.suffix in (".toml", ".py")]
    modules = {path for each in examples for path in each.files()[1:] if path.suffix == ".py"}
    return dict(sorted((each.path.stem, each) for each in examples if each.path not in modules))


def named(name: str) -> Example:
    known = available()
    if (found := known.get(name.removesuffix(".toml"))) is None:
        raise ConfigError(f"there is no example {name!r}. {nearest(name, known, 'examples')}.")
    return found
