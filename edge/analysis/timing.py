"""When a step began and ended, and which frames are clear of both edges."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.network import Array

# A decaying offset distorts the first frames by up to this share of the step.
_OFFSET = 0.15
_BLEND = 0.7  # The same for a frame that holds an edge, and with it the offset at its largest.
_OFFSET_SECONDS = 0.03
_STEADY = 0.03


@dataclass(frozen=True)
class Plateau:
    onset: float
    frames: Array  # Indices of the frames to average.
    doubt: float  # Share of the step by which they may be off: 0 if they are clear of both edges.
    brief: bool  # It was over before the filter had settled.

    @property
    def is_plateau(self) -> bool:
        """The frames show the event's own state, and not a blend of it with another."""
        return self.doubt < _BLEND


def settled_frame(times: Array, first: int, reach: float) -> int:
    """The first frame that is surely clear of an edge that frame `first` has begun to show, or else the last."""
    return min(int(np.searchsorted(times, times[first] + 2 * reach - 1e-4)), len(times) - 1)


def find_plateau(times: Array, changes: Array, sizes: Array, noise: float, trigger: int, reach: float) -> Plateau:
    """Find the first steady state after a step.

    `changes` [frames, channels] are departures from the earlier state, scaled to be comparable, with `noise` as their
    usual length. `sizes` [2, frames] are how far each frame's currents have risen, which a trip does not mask,
    and how far it is from a healthy feeder. A frame sees `reach` seconds to each side.
    """
    last = len(times) - 1
    settled = settled_frame(times, trigger, reach)
    margin = 3 * np.sqrt(changes.shape[1])
    for size in sizes:
        peak = trigger + int(np.argmax(size[trigger : settled + 1]))
        if size[peak] > 2 * size[settled] + 3 * size[:trigger].max() + margin:
            return _unsettled(times, size, peak, reach, brief=True)

    level = changes[settled]
    height = np.linalg.norm(level)
    progress = _along(changes[: settled + 1], level)
    slack = 2 * noise / (height * np.sqrt(changes.shape[1]) + 1e-12)
    latest_onset = _edge_times(times[: settled + 1], progress - 0.1 - slack, reach)[progress > 0.1 + slack]
    onset = _crossing(times[: settled + 1], progress, reach)
    begins = min(latest_onset.min(initial=np.inf), times[trigger] + reach) + reach

    allowed = (
        height * (_STEADY + _OFFSET * np.exp(-max(times[settled] - onset - reach, 0) / _OFFSET_SECONDS)) + 3 * noise
    )
    apart = np.linalg.norm(changes - level, axis=1) > allowed
    leaves = settled + int(np.argmax(apart[settled:])) if apart[settled:].any() else None
    earliest_end = times[last] + 0.8 * reach
    if leaves is not None:
        following = settled_frame(times, leaves, reach)
        done = _along(changes[settled : following + 1] - level, changes[following] - level) + 0.02
        # If the next state is not yet in sight, its size is unknown, and so is each frame's progress towards it.
        seen = times[following] >= times[leaves] + reach - 1e-4
        bounds = _edge_times(times[settled : following + 1], done, reach)[(done < 1) & seen]
        earliest_end = bounds.max(initial=times[leaves - 1] + 0.5 * reach)
    steady = ~apart & (times >= times[trigger]) & (np.arange(last + 1) < (leaves or last + 1))
    clean = steady & (times >= begins - 1e-4) & (times <= earliest_end - reach + 1e-4)
    if clean.any():
        return Plateau(onset, np.flatnonzero(clean), 0.0, brief=False)
    if steady.sum() > 1 and np.ptp(times[steady]) >= reach - 1e-4:
        return Plateau(onset, np.flatnonzero(steady), _STEADY, brief=False)
    # At a low frame rate one frame may be all there is of a fault, and nothing shows that it is clean.
    size = sizes[0] if sizes[0, trigger : settled + 1].max() > margin else sizes[1]
    peak = trigger + int(np.argmax(size[trigger : settled + 1]))
    return _unsettled(times, size, peak, reach, brief=bool(size[last] < size[peak] / 2))


def _unsettled(times: Array, size: Array, peak: int, reach: float, brief: bool) -> Plateau:
    return Plateau(
        _crossing(times[: peak + 1], size[: peak + 1] / (size[peak] or 1), reach), np.array([peak]), _BLEND, brief
    )


def _along(changes: Array, step: Array) -> Array:
    return (changes @ step.conj()).real / (np.vdot(step, step).real or 1)


def _edge_times(times: Array, progress: Array, reach: float) -> Array:
    """When a step came, from how far each frame has followed it: the inverse step response of a triangular filter."""
    progress = np.clip(progress, 0, 1)
    return times - reach * np.where(progress < 0.5, np.sqrt(2 * progress) - 1, 1 - np.sqrt(2 * (1 - progress)))


def _crossing(times: Array, progress: Array, reach: float) -> float:
    after = max(int(np.argmax(progress >= 0.5)), 1)
    pair = slice(after - 1, after + 1)
    nearest = np.argmin(np.abs(progress[pair] - 0.5))
    if abs(progress[pair][nearest] - 0.5) > 0.47:
        return float(times[pair].mean())
    return float(_edge_times(times[pair], progress[pair], reach)[nearest])
