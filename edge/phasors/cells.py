"""Reads the cells of a CSV file as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from datetime import datetime

from ..errors import quoted

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand to some and a unit to others.
_MARK = re.compile(r"([.,])\d*(?:e[-+]?\d+)?$", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:[.,' ]\d{3})+")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'", "°": None})


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first number that can be read only one way."""
    for cell in map(str.strip, cells):
        if (mark := _MARK.search(cell)) and cell.count(mark[1]) == 1 and not _EITHER.fullmatch(cell):
            return mark[1]
    return None


def number(cell: str, mark: str | None) -> float:
    """NaN for a cell that says it has no value. Raises ValueError with the cause."""
    text = cell.translate(_TYPOGRAPHY).strip()
    if text.lower() in _MISSING:
        return math.nan
    if mark is None and "," in text and _EITHER.fullmatch(text):
        raise ValueError(f"{quoted(cell)} may have a decimal comma or a thousands separator: write it with a point")
    whole, point, fraction = text.partition(mark or ".")
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[.,' ]", "", whole)
    try:
        if "." in whole or "_" in text:
            raise ValueError
        return float(whole + "." * bool(point) + fraction)
    except ValueError:
        raise ValueError(f"{quoted(cell)} is not a number" + " with a decimal comma" * (mark == ",")) from None


def timestamp(cell: str, mark: str | None) -> float:
    """A Unix time in any unit, or an ISO 8601 time that names its zone."""
    if ":" not in cell:
        return number(cell, mark)
    try:
        moment = datetime.fromisoformat(cell.strip())
    except ValueError:
        raise ValueError(f"{quoted(cell)} is neither Unix seconds nor a time such as 2027-01-15T08:00:00.25Z") from None
    if moment.tzinfo is None:
        raise ValueError(f"{quoted(cell)} names no time zone: add Z for UTC, or give Unix seconds")
    return moment.timestamp()
