"""The real-time wave spectra of NOAA's National Data Buoy Center, in `.data_spec` files."""

import re

import numpy as np

from fieldmill.files import cells
from fieldmill.files.hints import Hints
from fieldmill.files.in_memory import ColumnTable
from fieldmill.files.lines import Line, lines_of
from fieldmill.files.source import InputFile
from fieldmill.files.table import DataTable, Record

_HEADER = re.compile(r"\s*+#?YY(?:YY)?\s++MM\s++DD\s++hh\s++mm\s.{0,40}?(\w{1,9})_1\s*+\(freq_1\)")
_PAIR = re.compile(r"\s++([^\s()]++)\s*+\(\s*+([^\s()]++)\s*+\)")
_RECORD = re.compile(rf"\s*+(?:\d++\s++){{5}}[^\s()]++((?:{_PAIR.pattern})++)\s*+")


def is_real_time(file: InputFile) -> bool:
    return bool(_HEADER.match(file.head_text))


def read(file: InputFile, hints: Hints) -> DataTable:
    header = _HEADER.match(file.head_text)
    if header and header[1] != "spec":
        raise ValueError(
            f"holds a buoy's {header[1]}, which is no spectrum. Give its .data_spec file"
        )
    lines = [line for line in lines_of(file.table_text()) if "(freq_1)" not in line.text]
    if not (lines := [line for line in lines if not line.comment]):
        raise ValueError("has no records below its header. Fetch it again")
    return _Records(file.label, hints, lines)


class _Records(ColumnTable):
    """Each has its own frequencies, which change when a buoy's instruments do."""

    def __init__(self, label: str, hints: Hints, lines: list[Line]) -> None:
        self._records = lines
        super().__init__(label, hints, (), [], line="line")

    def bins(self) -> dict[int, float]:
        return dict(enumerate(self._record(0).at.tolist(), start=1))

    def _find(self, header: tuple[str, ...], column: str | int) -> int:
        raise ValueError('holds a buoy\'s spectra. Read one with model = "table" and `row`')

    def _record(self, index: int) -> Record:
        line = self._records[min(index, len(self._records) - 1)]
        whole = _RECORD.fullmatch(line.text)
        pairs = _PAIR.findall(whole[1]) if whole else []
        if not (pairs and all(cells.is_plain_number(at) for _, at in pairs)):
            raise ValueError(
                f"line {line.number} is not a date, a separation frequency, and then pairs such "
                "as 0.25 (0.033). Choose another row, or fetch the file again"
            )
        at = np.array([cells.value_of(at) for _, at in pairs])
        values = ["" if value == "MM" else value for value, _ in pairs]
        return Record(at, values, line.number, len(self._records))
