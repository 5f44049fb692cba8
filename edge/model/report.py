"""What the locator says of an event."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, Literal

Kind = Literal["fault", "load", "capacitor", "upstream"]
FAULT_TYPES = ("AG", "BG", "CG", "AB", "AC", "BC", "ABG", "ACG", "BCG", "ABC", "ABCG")


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A stretch of one line to patrol. `position` and `span` run from 0 at `bus1` to 1 at `bus2`."""

    line: str
    position: float
    span: tuple[float, float]
    probability: float  # That the event lies within this span.
    metres_from_head: float
    span_metres: tuple[float, float]  # From the head, the nearer end first.
    bus1: str
    bus2: str


@dataclass(frozen=True, kw_only=True)
class Report:
    """One event. Its candidates, most probable first, together hold it with 95 % probability."""

    id: str
    recording: str | None = None
    time: float  # Onset, in Unix seconds.
    kind: Kind
    type: str | None = None  # A fault's phases, such as "AG" or "BC".
    ohms: float | None = None
    amps: float | None = None
    kw: float | None = None  # What a switching event added; negative for what it removed.
    kvar: float | None = None
    candidates: tuple[Candidate, ...] = ()
    pmus: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """The report as `locate --json` prints it: fields that do not apply are left out."""
        return _as_json(asdict(self))


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items() if item is not None}
    return [_as_json(item) for item in value] if isinstance(value, tuple) else value
