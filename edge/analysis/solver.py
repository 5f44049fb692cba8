"""The sweep kernels, bound to a network."""

from __future__ import annotations

import numpy as np

from cython_kernels.sweep import Sweep

from ..model.network import Array, Network

NO_AMPS = np.zeros(3, complex)


class Singular(Exception):
    """A network has no solution."""


def sweep_of(network: Network, law: Array | None = None) -> Sweep:
    """A sweep at the model's own operating point."""
    buses, legs, taps = network.buses, network.legs, network.taps
    sweep = Sweep(
        buses.parent, buses.segment, legs.bus, legs.ends, legs.law if law is None else law, taps.branch, taps.slopes
    )
    if not sweep.factor(np.ones(len(buses)), np.zeros(len(taps)), legs.siemens * legs.output):
        raise Singular
    return sweep


def solve_model(network: Network) -> Array:
    """The state [3, buses, 3] of the model as it is written."""
    count = len(network.buses)
    state, leg_state = np.zeros((3, count, 3), complex), np.zeros((2, len(network.legs)), complex)
    sweep_of(network).solve(network.buses.volts[0], np.zeros((count, 3), complex), 0, 0, NO_AMPS, state, leg_state)
    return state
