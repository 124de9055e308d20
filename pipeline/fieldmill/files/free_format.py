"""Numbers parted by spaces and line breaks alike, as the values of a grid in text are."""

import re
from collections.abc import Iterator

import numpy as np

from fieldmill.files import cells
from fieldmill.files.hints import Hints
from fieldmill.files.lines import COMMENTED_LINE, pieces
from fieldmill_engine.numerics.arrays import Array


def rows_of(text: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that has some, from the line `first`."""
    for number, piece in _pieces(text, first):
        for offset, line in enumerate(piece.split("\n")):
            if words := line.split():
                yield number + offset, words


def numbers(text: str, first: int, most: int, hints: Hints) -> Array:
    """From the line `first` on, with NaN for no data. Raises `ValueError` beyond `most`."""
    found, count = [np.empty(0)], 0
    notation = cells.Notation(stated=hints.decimal)
    for number, piece in _pieces(text, first):
        words = piece.split()
        if marks := hints.words:
            words = ["" if word.casefold() in marks else word for word in words]
        try:
            found.append(cells.to_numbers(words, notation))
        except cells.BadCell as error:
            ends = np.cumsum([len(line.split()) for line in piece.split("\n")])
            line = number + np.searchsorted(ends, error.index, side="right")
            raise ValueError(f"line {line}: {error}") from None
        if (count := count + len(words)) > most:
            raise ValueError(
                f"has more than the {most:,} values that its header promises. Export it again"
            )
    return np.concatenate(found)


def _pieces(text: str, first: int) -> Iterator[tuple[int, str]]:
    """Without comments, each with the number of the line on which it begins."""
    header = re.match(rf"(?:.*+\n?){{{first - 1}}}", text)
    for piece in pieces(text, r"\n|\s(?=[^\n]{1000})", header.end() if header else 0):
        yield first, COMMENTED_LINE.sub("", piece) if any(c in piece for c in "#%!/,;") else piece
        first += piece.count("\n")
