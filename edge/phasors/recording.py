"""Recordings as CSV: a time column, then a magnitude and an angle for each channel. Read in constant memory."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from ..errors import BadRecording, Problem, quoted
from ..files import encoding_of, why_unreadable
from ..model.network import Array
from ..model.site import MOST_FRAMES_PER_SECOND
from .cells import decimal_mark, number, timestamp
from .header import PARTS, SEPARATORS, Header, read_header, split

MOST_LINE_CHARACTERS = 1 << 20
MOST_TITLE_LINES = 50
MOST_IDLE_LINES = 100_000  # In a row, without a new frame.
DISORDER_ROWS = 1024  # How far a row may lie from its place in time.

_BLOCK_CHARACTERS = 1 << 18

Block = tuple[int, list[str]]  # The number of its first line, and its lines.


def format_recording(names: Sequence[str], times: Array, frames: Array) -> bytes:
    table = np.column_stack([times, np.dstack([np.abs(frames), np.angle(frames, deg=True)]).reshape(len(times), -1)])
    text = io.StringIO()
    # A spreadsheet runs a cell that starts like a formula; a PMU's name cannot, and quoting keeps the rest whole.
    csv.writer(text, lineterminator="\n").writerow(["time", *(name + part for name in names for part in PARTS)])
    np.savetxt(text, table, ["%.6f", *["%.9g", "%.6f"] * len(names)], ",")
    return text.getvalue().encode()


class Recording:
    """One CSV file, read for the channels `names`. `notes` gathers what the user should know of it."""

    def __init__(self, path: Path, names: tuple[str, ...]) -> None:
        self._path, self._names = path, names
        self.notes: list[str] = []
        self._mark: str | None = None
        self._unfinished = 0  # The last line, if no newline ends it.
        self._header: Header

    def frames(self) -> Iterator[tuple[Array, Array]]:
        """Blocks of times [frames] and phasors [frames, channels], in order of time, with NaN for what is missing."""
        held, last, idle = None, -np.inf, 0
        for first, lines in self._after_header(self._blocks()):
            rows, known = self._parse(first, lines), 0 if held is None else len(held)
            held = self._ordered(rows if held is None else np.concatenate([held, rows]), last)
            idle = idle + len(lines) if len(held) == known else 0
            if idle > MOST_IDLE_LINES:
                raise self._error(first, f"has more than {MOST_IDLE_LINES} lines in a row that hold no new frame")
            if len(held) > DISORDER_ROWS:
                last = held[-DISORDER_ROWS - 1, 1]
                yield self._phasors(held[:-DISORDER_ROWS])
                held = held[-DISORDER_ROWS:]
        if held is None or not len(held):
            raise self._error(None, "has a header and no frames")
        yield self._phasors(held)

    def _error(self, line: int | None, cause: str) -> BadRecording:
        return BadRecording(Problem(str(self._path), line, cause))

    def _blocks(self) -> Iterator[Block]:
        try:
            with self._path.open("rb") as raw:
                start = raw.peek(4096)
                if start.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
                    raise self._error(None, "is a workbook or an archive: save or unpack it as CSV")
                with io.TextIOWrapper(raw, encoding_of(start), errors="replace") as file:
                    first, rest = 1, ""
                    while text := file.read(_BLOCK_CHARACTERS):
                        *lines, rest = (rest + text).split("\n")
                        if len(rest) > MOST_LINE_CHARACTERS:
                            raise self._error(first + len(lines), f"is longer than {MOST_LINE_CHARACTERS} characters")
                        yield first, lines
                        first += len(lines)
                    if rest := rest.rstrip("\x1a\0"):
                        self._unfinished = first
                        yield first, [rest]
        except (OSError, ValueError) as error:
            raise self._error(None, why_unreadable(error)) from None

    def _after_header(self, blocks: Iterator[Block]) -> Iterator[Block]:
        for first, lines in blocks:
            for k, line in enumerate(lines[: max(MOST_TITLE_LINES + 1 - first, 0)]):
                if PARTS[0] in line.lower() and self._read_header(first + k, line):
                    return chain([(first + k + 1, lines[k + 1 :])], blocks)
            if first + len(lines) > MOST_TITLE_LINES:
                break
        example = ",".join(["time", *(self._names[0] + part for part in PARTS)])
        raise self._error(1, f"is no recording: expected a header such as {example},...")

    def _read_header(self, at: int, line: str) -> bool:
        try:
            header = read_header(line, self._names)
        except ValueError as error:
            raise self._error(at, str(error)) from None
        if header:
            self._header = header
            self.notes += header.notes
        return bool(header)

    def _parse(self, first: int, lines: list[str]) -> Array:
        """Rows of: line number, time, then the wanted columns."""
        if lines and all(lines) and self._mark != ",":
            try:
                table = np.loadtxt(lines, delimiter=self._header.separator, comments=None, ndmin=2)
            except ValueError:
                table = np.zeros(0)
            if table.shape == (len(lines), len(self._header.cells)):
                return np.column_stack([first + np.arange(len(lines)), table[:, self._header.columns]])
        rows = [(at, cells) for at, line in enumerate(lines, first) if (cells := self._cells(at, line))]
        self._mark = self._mark or decimal_mark(cell for _, cells in rows for cell in cells[1:])
        table = np.empty((len(rows), 1 + len(self._header.columns)))
        for row, (at, cells) in zip(table, rows, strict=True):
            row[0] = at
            for k, cell in enumerate(cells):
                try:
                    row[k + 1] = (number if k else timestamp)(cell, self._mark)
                except ValueError as error:
                    raise self._error(
                        at, f"column {quoted(self._header.cells[self._header.columns[k]])}: {error}"
                    ) from None
        return table

    def _cells(self, at: int, line: str) -> list[str] | None:
        """The wanted cells of a line, or None if it holds no frame."""
        if not line.strip(SEPARATORS + '"\xa0') or line.startswith("#") or line.lstrip("\ufeff") == self._header.line:
            return None
        try:
            cells, width = split(line, self._header.separator), len(self._header.cells)
        except ValueError as error:
            raise self._error(at, str(error)) from None
        if len(cells) < width and at == self._unfinished:
            self.notes.append(f"Its last line, {at}, is cut short and was left out.")
            return None
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            raise self._error(at, f"has {len(cells)} cells where the header has {width}")
        return [cells[column] for column in self._header.columns]

    def _ordered(self, rows: Array, last: float) -> Array:
        """In order of time, in seconds, and with repeated rows dropped."""
        times = rows[:, 1]
        for _ in range(3):  # From nano-, micro- or milliseconds. No Unix time in seconds is this large.
            times[times > 1e11] /= 1000
        if (bad := ~((times >= 0) & (times < 1e11))).any():
            raise self._error(int(rows[bad][0, 0]), "has no valid time: expected Unix seconds")
        if (late := times <= last).any():
            raise self._error(int(rows[late][0, 0]), f"is more than {DISORDER_ROWS} rows out of order: sort by time")
        if (np.diff(times) > 0.9 / MOST_FRAMES_PER_SECOND).all():
            return rows
        rows = rows[np.argsort(times, kind="stable")]
        gaps = np.diff(rows[:, 1])
        same = ((rows[1:, 1:] == rows[:-1, 1:]) | (np.isnan(rows[1:, 1:]) & np.isnan(rows[:-1, 1:]))).all(axis=1)
        if (clash := ~same & (gaps <= 0.5 / MOST_FRAMES_PER_SECOND)).any():
            k = int(np.argmax(clash))
            raise self._error(
                int(rows[k + 1, 0]),
                f"is {gaps[k]:.2g} s from line {rows[k, 0]:.0f}, with other values: either the times were rounded "
                f"(keep six decimals) or the rate is above the limit of {MOST_FRAMES_PER_SECOND} frames a second",
            )
        return rows[np.append(True, ~same)]

    def _phasors(self, rows: Array) -> tuple[Array, Array]:
        size, degrees = rows[:, 2::2], rows[:, 3::2]
        good = (size >= 0) & np.isfinite(size) & np.isfinite(degrees)  # Historians fill gaps with -9999.
        frames = np.full((len(rows), len(self._names)), np.nan, complex)
        frames[:, self._header.present] = np.where(good, size, np.nan) * np.exp(
            1j * np.radians(np.where(good, degrees, 0))
        )
        return rows[:, 1], frames
