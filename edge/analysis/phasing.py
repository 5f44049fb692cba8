"""Which phases an event draws its current from."""

from __future__ import annotations

import numpy as np

from ..model.network import Array

# The currents that each type allows: combinations of these rows.
BASES = {
    name: np.array(rows, float)
    for name, rows in {
        "AG": [[1, 0, 0]],
        "BG": [[0, 1, 0]],
        "CG": [[0, 0, 1]],
        "AB": [[1, -1, 0]],
        "AC": [[1, 0, -1]],
        "BC": [[0, 1, -1]],
        "ABG": [[1, 0, 0], [0, 1, 0]],
        "ACG": [[1, 0, 0], [0, 0, 1]],
        "BCG": [[0, 1, 0], [0, 0, 1]],
        "ABC": [[1, 0, -1], [0, 1, -1]],
        "ABCG": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    }.items()
}

_COMPONENT_COST = 14.0  # A further current must improve the fit by this, which chance does once in a thousand times.
_SHARE = 0.05  # With that cost, a phase needs about a fifth of the largest current (Conte et al., section III-C).
_TIE = 12.0
_EARTH_SHARE, _NEUTRAL_SHIFT_PU = 0.1, 0.1

_REAL_BASES = np.array([np.kron(np.pad(b, ((0, 3 - len(b)), (0, 0))), np.eye(2)) for b in BASES.values()])
_UNUSED = np.array([np.diag(~basis.any(axis=1)) for basis in _REAL_BASES])
_COSTS = _COMPONENT_COST * np.array([len(basis) for basis in BASES.values()])
_BETWEEN_PHASES = np.kron(np.eye(3) - 1 / 3, np.eye(2))


def plausible_types(amps: Array, information: Array) -> list[str]:
    """The types that fit a current [3] estimated freely, with its information matrix [6, 6]; the best first.

    Model error moves a little current between phases, so a small share is no evidence of another phase.
    """
    covariance = np.linalg.inv(information + 1e-8 * np.eye(6)) + (_SHARE * np.abs(amps).max()) ** 2 * _BETWEEN_PHASES
    weight, parts = np.linalg.inv(covariance), amps.view(float)
    along = _REAL_BASES @ weight @ parts
    fitted = np.linalg.solve(_REAL_BASES @ weight @ _REAL_BASES.transpose(0, 2, 1) + _UNUSED, along[..., None])[..., 0]
    costs = _COSTS - (along * fitted).sum(axis=1)
    names = list(BASES)
    return [names[k] for k in np.argsort(costs)[:4] if costs[k] < costs.min() + _TIE]


def has_phantom(name: str, amps: Array) -> bool:
    """Whether a type gives one of its phases too small a share of the current to be part of the event."""
    sizes = np.abs(amps[BASES[name].any(axis=0)])
    return bool(sizes.min() < 3 * _SHARE * sizes.max())


def type_cost(name: str) -> float:
    return _COMPONENT_COST * len(BASES[name])


def name_type(fitted: str, amps: Array, neutral_shift_pu: float) -> str:
    """Earth takes part if current flows in it or, with an isolated or compensated neutral, if the neutral has moved."""
    phases = fitted.removesuffix("G")
    earthed = (
        len(phases) == 1 or abs(amps.sum()) > _EARTH_SHARE * np.abs(amps).max() or neutral_shift_pu > _NEUTRAL_SHIFT_PU
    )
    return phases + "G" * bool(earthed)


def fault_ohms(name: str, volts: Array, amps: Array) -> float:
    """Of each phase to earth or to a star point, or in all between two phases."""
    each = max(float(np.vdot(volts, amps).real), 0) / (float(np.vdot(amps, amps).real) or 1)
    return 2 * each if len(name) == 2 and not name.endswith("G") else each
