"""Finds a site's channels among the columns of a CSV header."""

from __future__ import annotations

import csv
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import numpy as np

from ..errors import listed, quoted
from ..model.network import Array

SEPARATORS = ",;\t| "
PARTS = ("_mag", "_deg")


@dataclass(frozen=True)
class Header:
    line: str
    separator: str
    cells: list[str]
    columns: list[int]  # Of the time, then of both parts of each channel that is present.
    present: Array
    notes: tuple[str, ...]


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"is not valid CSV: {error}") from None


@lru_cache(maxsize=4)  # The recordings of one run share their header.
def read_header(line: str, names: tuple[str, ...]) -> Header | None:
    """None if the line is no header. Raises ValueError with the cause if it is one that cannot be used."""
    for separator in SEPARATORS:
        cells = [cell.strip().lstrip("#\ufeff ").lower() for cell in split(line, separator)]
        if sum(cell.endswith(PARTS) for cell in cells) > 1:
            break
    else:
        return None
    while not cells[-1]:
        cells.pop()
    place = {cell: k for k, cell in enumerate(cells)}
    wanted = [[(name + part).lower() for part in PARTS] for name in names]
    if "time" not in place:
        raise ValueError(f"has no 'time' column; its first column is {quoted(cells[0])}")
    for pair in [["time"], *wanted]:
        if twice := [column for column in pair if column in place and cells.index(column) != place[column]]:
            raise ValueError(f"has two columns named {quoted(twice[0])}")
        if (pair[0] in place) != (pair[-1] in place):
            raise ValueError(f"needs both {quoted(pair[0])} and {quoted(pair[1])}, and has only one")

    present = np.array([pair[0] in place for pair in wanted])
    spare = sorted(cell.removesuffix(PARTS[0]) for cell in set(cells) - {*chain(*wanted)} if cell.endswith(PARTS[0]))
    others = f" It has {listed(spare, 4)}, which the site does not." if spare else ""
    if not present.any():
        raise ValueError(f"has none of the site's channels, such as {quoted(wanted[0][0])}.{others}")
    absent = [name for name, has in zip(names, present, strict=True) if not has]
    columns = [place["time"], *(place[column] for column in chain(*wanted) if column in place)]
    notes = (f"It has no columns for {listed(absent)}.{others}",) if absent else ()
    return Header(line, separator, cells, columns, present, notes)
