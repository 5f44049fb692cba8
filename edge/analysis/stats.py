"""The little statistics that the gateway needs without SciPy."""

from __future__ import annotations

from typing import TypeVar

from ..model.network import Array

Number = TypeVar("Number", float, Array)


def chi2_limit(freedom: Number, sigmas: float) -> Number:
    """The chi-squared value that is as rare as `sigmas` above the mean of a normal variable (Wilson and Hilferty)."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + sigmas * spread**0.5) ** 3
