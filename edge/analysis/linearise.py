"""A zone's channels in both windows, as a linear function of everything uncertain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cython_kernels.adjoint import Adjoint

from ..model.network import GENERATOR, LOAD, SERIES, SWITCHED_SHUNT, Array, indices
from ..model.site import Settings
from ..model.zones import Zone
from .solver import NO_AMPS, Singular, sweep_of

# Standard deviations of what a site file does not state.
LEVEL_MEAN, LEVEL = 0.75, 0.4  # Of all loads together, as a share of the model's.
SUNSHINE = 0.5  # Of all generators together.
CAPACITOR = 0.1
TAP = 0.04
EXPONENT, COMMON_EXPONENT, REACTIVE_EXPONENT = 0.7, 0.4, 0.25  # Of a load's power in its voltage.
DRIFT = 0.002  # Of a load between the two windows.
INVERTER, INVERTER_MOST = 0.7, 0.6  # Rated currents for each pu that its voltage moves, and at most.
ARC_ANGLE = 0.002  # Radians by which a fault departs from a pure resistance.
_NUMERIC = 2e-5  # What linearising and lumping a line into one pi leave out, as a share of each phasor.

_RESPONSIVE_PU = (0.75, 1.3)
_PARTS = np.array([1, 1j])


class Point(NamedTuple):
    """A current drawn at x along one of a zone's lines."""

    line: int
    x: float
    amps: Array


@dataclass(frozen=True)
class Linear:
    """residual = private' theta + the channels' errors + the event's effect, where theta has unit variance.

    Rows are real: the outputs before, the outputs during, and, if there is a point, the event's reactive power.
    """

    residual: Array  # [rows]
    private: Array  # [parameters, rows]; those that `ZoneModel.linearise` takes come first.
    floor: Array  # [rows] variance
    by_channel: Array  # [channels, meters] response to an error in each of the zone's channels
    by_amps: Array  # [3, buses, 3, meters], as from Adjoint.respond
    by_tap: Array  # [taps, meters] during the event
    volts: Array  # [2, buses, 3]
    open_volts: Array  # [buses, 3] during the event, were it to draw nothing
    ohms: Array  # [buses, 3, 3, 3], as from Sweep.thevenin


class ZoneModel:
    """One zone's kernels and priors. `unknown_volts` marks the root's phases whose channel is dead."""

    def __init__(self, zone: Zone, settings: Settings, unknown_volts: Array) -> None:
        self.zone, self.channels, self.outputs = zone, zone.channels, len(zone.outputs)
        buses, legs, meters = zone.network.buses, zone.network.legs, zone.meters
        self._is_load, self._is_source = legs.kind == LOAD, legs.kind == GENERATOR
        law = legs.law.copy()
        law[self._is_load, 1] = (law[self._is_load, 1] + 1) / 2  # A model's load types are mostly defaults.
        self._sweep = sweep_of(zone.network, law)
        # One more meter reads the event's power from the voltages at the two ends of its line.
        self._entry = indices([*meters.entry, *[0] * 6])
        self._weight = np.concatenate([meters.weight, np.zeros(6)])
        self._adjoint = Adjoint(self._sweep, indices([*meters.start, len(self._entry)]), self._entry, self._weight)

        self._load = settings.load / 100
        self._starts, self._element = np.unique(legs.element, return_index=True, return_inverse=True)[1:]
        switched = legs.kind == SWITCHED_SHUNT
        self._mean = np.where(self._is_load, LEVEL_MEAN, np.where(switched, 0.5, legs.output))
        self._common = np.array([LEVEL * self._is_load, SUNSHINE * self._is_source])
        self._fixed_spread = np.where(self._is_source, self._load, np.where(switched, 0.5, CAPACITOR))
        self._has_siblings = self._is_load & (np.bincount(self._element)[self._element] > 1)
        self._segment_spread = np.concatenate([buses.is_line * settings.impedance / 100, [TAP] * len(zone.network.taps)])
        self._unknown = np.flatnonzero(unknown_volts)
        self._base = buses.base_volts[0]
        self._sizes = np.cumsum([2, len(self._starts), len(self._segment_spread), 4 * len(self._unknown)])
        self.parameters = int(self._sizes[-1])
        window = np.arange(2 * self.outputs)
        self._rows = np.concatenate([window, window + len(window) + 2, [2 * len(window) + 2]])

    def linearise(self, phasors: Array, off_nominal: float, theta: Array, point: Point | None = None) -> Linear:
        """At `theta`, with an event at `point`. `phasors` is [2, all channels]; `off_nominal` is a share."""
        zone, network, m = self.zone, self.zone.network, self.outputs
        n, legs = len(network.buses), network.legs
        a, b, c, _ = self._sizes
        level = max(LEVEL_MEAN + LEVEL * theta[0], 0.2)
        spread = np.where(self._is_load, self._load * level, self._fixed_spread)
        share = self._mean + theta[:a] @ self._common + spread * theta[a:b][self._element]
        share[np.abs(share) < 1e-3] = 1e-3
        moved = self._segment_spread * theta[b:c]
        scale = np.maximum(1 + moved[:n], 0.1)
        if not self._sweep.factor(scale, moved[n:], legs.siemens * share):
            raise Singular

        branch, x, amps = (int(network.lines.branch[point.line]), point.x, point.amps) if point else (0, 0.0, NO_AMPS)
        self._entry[-6:] = (3 * np.array([[max(network.buses.parent[branch], 0)], [branch]]) + np.arange(3)).ravel()
        self._weight[-6:] = np.outer([1j * (1 - x), 1j * x], amps.conj()).ravel()
        root, by_amps = np.empty((3, m + 1), complex), np.empty((3, n, 3, m + 1), complex)
        by_leg = np.empty((len(legs), m + 1), complex)
        self._adjoint.respond(root, by_amps, by_leg)

        root_volts, drawn = np.zeros((2, 3), complex), np.zeros((2, 3 * n), complex)
        root_volts[:, zone.root_phases] = phasors[:, zone.root_channels]
        root_volts[:, self._unknown] += self._base * theta[c:].view(complex).reshape(-1, 2).T
        drawn[:, zone.border_entries] = phasors[:, zone.border_channels] * zone.border_signs
        state, leg_state = np.empty((2, 3, n, 3), complex), np.empty((2, 2, len(legs)), complex)
        values, slopes = np.empty((2, m + 1), complex), np.empty((2, len(moved), m + 1), complex)
        for w, event in enumerate((NO_AMPS, amps)):
            self._sweep.solve(root_volts[w], drawn[w].reshape(n, 3), branch, x, event, state[w], leg_state[w])
            self._adjoint.read(state[w], branch, x, event, values[w], slopes[w])

        miss = np.zeros((2, m + 1), complex)
        miss[:, :m] = phasors[:, zone.outputs] - values[:, :m]
        floor = (_NUMERIC * np.abs(values)) ** 2 + 1e-6
        open_volts, ohms = state[1, 0].copy(), np.empty((n, 3, 3, 3), complex)
        self._sweep.relieve(branch, x, amps, open_volts)
        self._sweep.thevenin(ohms)
        if point:
            miss[1, :m] += amps @ ((1 - x) * by_amps[1, branch, :, :m] + x * by_amps[2, branch, :, :m])
            inside = 1j * x * (1 - x) * np.vdot(amps, network.buses.segment[branch, SERIES] @ amps)
            slopes[1, branch, m] -= inside * scale[branch]
            floor[1, m] += (ARC_ANGLE * abs(values[1, m] - inside * scale[branch])) ** 2

        slopes[:, :n] /= scale[:, None]
        slopes = slopes.transpose(1, 0, 2)
        applied, others = self._leg_columns(leg_state, share, spread, level, by_leg)
        unknown = root[self._unknown, None, None, None] * (self._base * np.eye(2)[:, None, :, None] * _PARTS[:, None, None])
        # Reactances follow the frequency, which moves all lines together.
        together = off_nominal * slopes[:n][network.buses.is_line].sum(axis=0)
        columns = [*applied, slopes * self._segment_spread[:, None, None], unknown.reshape(-1, 2, m + 1), *others, together[None]]
        rows = self._rows if point else self._rows[:-1]
        private = np.concatenate(columns).reshape(-1, 2 * (m + 1)).view(float)[:, rows]
        return Linear(
            residual=miss.ravel().view(float)[rows] + theta @ private[: self.parameters],
            private=private,
            floor=floor.ravel()[rows // 2],
            by_channel=np.concatenate([np.eye(m, m + 1), -zone.input_responses(root, by_amps[0])]),
            by_amps=by_amps,
            by_tap=slopes[n:, 1],
            volts=state[:, 0],
            open_volts=open_volts,
            ohms=ohms,
        )

    def channel_columns(self, linear: Linear, errors: Array) -> Array:
        """[4 channels, rows]: the effect of each channel's errors, given as [all channels, 2 causes, 2 windows]."""
        effect = (errors[self.channels][:, :, None] * _PARTS[:, None])[..., None] * linear.by_channel[:, None, None, None]
        return effect.reshape(4 * len(self.channels), -1).view(float)[:, self._rows[: len(linear.residual)]]

    def _leg_columns(
        self, leg_state: Array, share: Array, spread: Array, level: float, by_leg: Array
    ) -> tuple[list[Array], list[Array]]:
        """Columns [count, 2, meters] for the legs: those that `theta` applies, and those that stay linear."""
        legs = self.zone.network.legs
        if not len(legs):
            return [np.zeros((2, 2, by_leg.shape[1]), complex)], []
        unit = leg_state[:, 1] / share
        volts = leg_state[:, 0] / legs.law[:, 0]
        held = np.log(np.clip(np.abs(volts), *_RESPONSIVE_PU))
        loaded = unit * np.where(self._is_load, np.maximum(np.abs(share), level / 2), share * self._is_source)
        sag = (held[1] - held[0]) * self._is_load * loaded[1]
        stray = np.hypot(REACTIVE_EXPONENT * np.abs(sag), DRIFT * np.abs(loaded[1]))
        stray += self._is_source * legs.rated_amps * np.minimum(INVERTER * np.abs(volts[1] - volts[0]), INVERTER_MOST)

        # Each row is a current through each leg in each window.
        amps = np.zeros((6, 2, len(legs)), complex)
        amps[0] = spread * unit
        amps[1] = 0.25j * self._load * loaded  # Power factor.
        amps[2, 1] = EXPONENT * sag
        amps[3] = 0.25 * self._load * self._has_siblings * loaded  # Imbalance between an element's phases.
        amps[4, 1], amps[5, 1] = stray, 1j * stray
        effects = amps.transpose(0, 2, 1)[..., None] * by_leg[:, None]
        by_element = np.add.reduceat(effects[:3], self._starts, axis=1)
        common = np.concatenate([self._common[:, None] * unit, 0.5 * amps[1:2], COMMON_EXPONENT / EXPONENT * amps[2:3]]) @ by_leg
        return [common[:2], by_element[0]], [common[2:], *by_element[1:], effects[3, self._has_siblings], *effects[4:]]
