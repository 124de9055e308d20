"""Results as they are made, a file for each part, until they are gathered into arrays.

A chunk of results could take days to fill. A part is safe as soon as its task ends.
"""

import re
from dataclasses import dataclass

from fieldmill.errors import RunError
from fieldmill.execution.applying import parts
from fieldmill.execution.applying.parts import Part, Result
from fieldmill.storage import StoragePath

FOLDER = ".parts"


@dataclass(frozen=True)
class Journal:
    folder: StoragePath
    identity: str
    """Of the ensemble and the function, so that no late writer's part is taken for this one's."""

    def add(self, part: Part) -> Part:
        assert part.stacked
        self._file(part).write(parts.pack(part.stacked))
        return Part(part.span, part.form)

    def parts(self) -> list[Part]:
        pattern = re.compile(rf"{self.identity}-(\d+)-(\d+)-([0-9a-f]+)")
        found = filter(None, (pattern.fullmatch(name) for name, _ in self.folder.files()))
        return [Part(range(int(each[1]), int(each[2])), each[3]) for each in found]

    def read(self, part: Part) -> Result:
        data = self._file(part).read() or b""
        try:
            return parts.unpack(data)
        except MemoryError:
            raise
        except Exception:  # zipfile and NumPy have many errors for what they cannot decode.
            self._file(part).delete()
            raise RunError(f"{self._file(part)} was damaged, and has been deleted") from None

    def _file(self, part: Part) -> StoragePath:
        return self.folder / f"{self.identity}-{part.span.start}-{part.span.stop}-{part.form}"
