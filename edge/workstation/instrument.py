"""What PMUs behind real sensors report of a feeder that passes through steady states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..analysis.gains import FLOOR_AMPS, stated
from ..model.bundle import Bundle
from ..model.network import Array

_SAMPLES_PER_CYCLE = 48
_DECAY_SECONDS = 0.008  # X/R of 3.


class State(NamedTuple):
    start: float  # Seconds.
    phasors: Array
    faulted: bool = False


def observe(
    bundle: Bundle, states: Sequence[State], times: Array, off_nominal_hz: float, rng: np.random.Generator | None
) -> Array:
    """Frames [times, channels] through a triangular filter. With no `rng` the sensors are perfect."""
    settings, count = bundle.settings, bundle.channels.measured
    is_current = bundle.channels.is_current[:count]

    def error(kind: str, rows: int = 1) -> Array:
        if rng is None:
            return np.ones((1, count))
        return np.exp(
            stated(bundle.channels, settings, kind)[:count] * rng.normal(size=(rows, 2 * count)).view(complex)
        )

    half = round(settings.filter_cycles * _SAMPLES_PER_CYCLE / 2)
    taps = np.arange(-half, half + 1)
    t = times[:, None] + taps / (_SAMPLES_PER_CYCLE * settings.frequency_hz)
    kernel = (half - np.abs(taps)) / half**2 * np.exp(-2j * np.pi * settings.frequency_hz * t)
    speed = 2 * np.pi * (settings.frequency_hz + off_nominal_hz)

    def filtered(signal: Array) -> Array:
        return (kernel * signal).sum(axis=1)[:, None]

    # The filter is linear, so each step adds its own sine, that sine's image, and an offset that decays.
    gain, in_fault = error("sensor"), error("in_fault")
    frames, last = np.zeros((len(times), count), complex), np.zeros((1, count))
    for k, state in enumerate(states):
        now = state.phasors * gain * (in_fault if state.faulted else 1)
        step, last, on = now - last, now, (t >= state.start) | (k == 0)
        frames += filtered(on * np.exp(1j * speed * t)) * step + filtered(on * np.exp(-1j * speed * t)) * step.conj()
        if state.faulted:  # The current in an inductance cannot jump.
            jump = 2 * (step * np.exp(1j * speed * state.start)).real * is_current
            on &= t < (states[k + 1].start if k + 1 < len(states) else np.inf)
            frames -= filtered(on * np.exp(-np.abs(t - state.start) / _DECAY_SECONDS)) * jump
    if rng is None:
        return frames
    floor = np.where(is_current, FLOOR_AMPS / 2, 0.02) * rng.normal(size=(len(times), 2 * count)).view(complex)
    return frames * error("noise", len(times)) + floor
