"""Watches each frame for a step, with the precomputed-gain WLS."""

from __future__ import annotations

import enum

import numpy as np

from cython_kernels.wls import Wls

from ..model.bundle import Bundle
from ..model.channels import VOLTAGE
from ..model.network import Array
from .stats import chi2_limit

WARM_FRAMES = 4
MEMORY_S = 0.25
_SIGMAS = 5.5
_NOISIEST = 1000.0  # A residual this many times the stated noise's is a disturbance, however long it has lasted.
_ENERGISED_PU = (0.5, 1.4)


class Verdict(enum.Enum):
    WARMING = enum.auto()
    RESTARTED = enum.auto()  # The frames were not steady, so warming began again with this one.
    READY = enum.auto()  # The first frame of a watched stretch.
    QUIET = enum.auto()
    STEP = enum.auto()


class Detector:
    """Each estimator sees a frame's change from the recent mean, so fixed errors of model and sensors cancel.

    Its residual is held against its own recent mean, which stands in for a training run.
    """

    def __init__(self, bundle: Bundle) -> None:
        gains, count = bundle.gains, bundle.channels.measured
        self._wls = Wls(gains.sizes, gains.channels, gains.weights, gains.gains, gains.models)
        self._scale = np.sqrt(gains.weights)
        self._states, self._residuals = np.zeros(self._wls.states, complex), np.zeros(len(gains.channels), complex)
        self._costs = np.zeros(len(gains.sizes))
        self._expected = gains.freedom.astype(float)
        self._ratio = chi2_limit(2 * self._expected, _SIGMAS) / (2 * self._expected)
        self._per_unit = per_unit_volts(bundle)
        self._pull = self._per_unit**2
        self.mean = np.zeros(count, complex)
        self.known = np.zeros(count, bool)
        self._level = self._expected.copy()
        self._frames, self._time, self._ready = 0, 0.0, False

    def restart(self) -> None:
        self._frames, self._ready = 0, False
        self.mean[:], self.known[:] = 0, False
        self._level[:] = self._expected

    def see(self, time: float, frame: Array) -> Verdict:
        """Take a frame, in which NaN marks a missing channel. After a STEP, call `restart`."""
        present = frame == frame
        change = self.change(np.where(present, frame, 0), self.mean)
        if not (present.all() and self.known.all()):
            self.mean += np.where(present & ~self.known, change, 0)
            change *= present & self.known
            self.known |= present
        self._wls.estimate(change, self._states, self._residuals, self._costs)
        level = np.maximum(self._level, self._expected) if self._ready else _NOISIEST * self._expected
        if (self._costs > self._ratio * level).any():
            if self._ready:
                return Verdict.STEP
            self.restart()
            self.see(time, frame)
            return Verdict.RESTARTED

        self._frames += 1
        if self._frames > 1:
            forget = min((time - self._time) / MEMORY_S, 0.5)
            self.mean += max(1 / self._frames, forget) * change
            self._level += max(1 / (self._frames - 1), forget) * (self._costs - self._level)
            np.minimum(self._level, _NOISIEST * self._expected, out=self._level)
        self._time = time
        if self._ready:
            return Verdict.QUIET
        volts = np.abs(self.mean) * self._per_unit
        self._ready = self._frames >= WARM_FRAMES and bool(((volts > _ENERGISED_PU[0]) & (volts < _ENERGISED_PU[1])).any())
        return Verdict.READY if self._ready else Verdict.WARMING

    def change(self, phasors: Array, reference: Array) -> Array:
        """phasors - reference, less the turn that all share when the frequency is off nominal."""
        turn = complex(np.vdot(phasors, self._pull * reference))
        return phasors * (turn / abs(turn) if turn else 1) - reference

    def unexplained(self, change: Array) -> Array:
        """The whitened residuals of a change, which has no NaN: what a healthy feeder would not show."""
        self._wls.estimate(change, self._states, self._residuals, self._costs)
        return self._residuals * self._scale


def per_unit_volts(bundle: Bundle) -> Array:
    """What turns each channel of a frame into per-unit voltage; zero for a current."""
    channels, count = bundle.channels, bundle.channels.measured
    return (channels.kind[:count] == VOLTAGE) / bundle.network.buses.base_volts[channels.bus[:count]]
