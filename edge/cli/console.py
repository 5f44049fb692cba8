"""Standard output and error, safe for any terminal and any name from a file."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TextIO, TypeVar

from ..errors import printable

Item = TypeVar("Item")

_bar: Any = None


def say(lines: Iterable[str], stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    text, encoding = "".join(printable(line) + "\n" for line in lines), stream.encoding or "utf-8"
    if not "Ω".encode(encoding, "ignore"):
        text = text.replace("Ω", "ohms")
    with _clear_of_the_bar(stream):
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()


def say_json(value: Any) -> None:
    say([json.dumps(value, allow_nan=False)])


def complain(message: object) -> None:
    say(str(message).split("\n"), sys.stderr)


def progress(outcomes: Iterable[Item], count: int) -> Iterator[Item]:
    """The outcomes, with a progress bar if there are several and a terminal to show it."""
    global _bar
    if count < 2 or not sys.stderr.isatty():
        yield from outcomes
        return
    from tqdm import tqdm

    try:
        with tqdm(outcomes, total=count, unit=" recordings", leave=False) as _bar:
            yield from _bar
    finally:
        _bar = None


def _clear_of_the_bar(stream: TextIO) -> AbstractContextManager[Any]:
    return _bar.external_write_mode(stream) if _bar is not None and stream.isatty() else nullcontext()
