"""Turns OpenDSS's admittance matrices into the sweep's segments, and into the source's impedance."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ..model.network import FAR_SHUNT, NEAR_SHUNT, RATIO, SERIES, TRANSFER, Array, indices, plain_segment
from .elements import TAP_NUDGE, Linear, Node

# Ties a winding that nothing earths, relative to its own admittance.
_ANTI_FLOAT = 1e-10
_DENSE_NODES = 300


def reduce_to(
    elements: list[Linear], buses: list[str], earthed: Collection[Node], nudged: Linear | None = None
) -> Array:
    """The elements' admittance at three phases of each bus, with all their other nodes eliminated."""
    index = {(bus, phase + 1): 3 * k + phase for k, bus in enumerate(buses) for phase in range(3)}
    kept = len(index)
    rows, columns, values = _stamp(elements, index, earthed, nudged)
    y = np.zeros((len(index), len(index)), complex)
    np.add.at(y, (rows, columns), values)
    if len(index) == kept:
        return y
    return y[:kept, :kept] - y[:kept, kept:] @ np.linalg.pinv(y[kept:, kept:], rcond=1e-14) @ y[kept:, :kept]


def line_segment(y: Array, phases: Array) -> Array:
    """A pi-segment from the 6 x 6 admittance of lines that keep their phases."""
    segment, used = plain_segment(phases), np.ix_(phases, phases)
    segment[SERIES][used] = np.linalg.inv(-y[:3, 3:][used])
    segment[NEAR_SHUNT][used] = (y[:3, :3] + y[:3, 3:])[used]
    segment[FAR_SHUNT][used] = (y[3:, 3:] + y[3:, :3])[used]
    return segment


def general_segment(y: Array, phases: Array) -> Array:
    """Any two-port as a segment. `phases` are those of its far bus."""
    segment, used = np.zeros((5, 3, 3), complex), np.ix_(phases, phases)
    far = y[3:, 3:][used]
    if np.linalg.cond(far) > 1 / _ANTI_FLOAT:
        far = far + np.diag(np.diag(far)) * _ANTI_FLOAT
    segment[SERIES][used] = np.linalg.inv(far)
    segment[RATIO] = -segment[SERIES] @ y[3:, :3]
    segment[TRANSFER] = -y[:3, 3:] @ segment[SERIES]
    segment[NEAR_SHUNT] = y[:3, :3] + y[:3, 3:] @ segment[RATIO]
    return segment


def tap_slopes(segment: Array, nudged: Array) -> Array:
    """A tap scales the voltage and the current through it. The stiff admittances themselves are far from linear."""
    return (nudged - segment)[[RATIO, TRANSFER]] / TAP_NUDGE


def source_ohms(elements: list[Linear], head: str, earthed: Collection[Node]) -> Array:
    """The impedance [3, 3] looking up from the head, through a network that may be large and meshed."""
    index = {(head, phase + 1): phase for phase in range(3)}
    rows, columns, values = _stamp(elements, index, earthed, None)
    count, diagonal = len(index), np.zeros(len(index), complex)
    np.add.at(diagonal, rows, np.equal(rows, columns) * values)
    places = indices([*rows, *range(count)]), indices([*columns, *range(count)])
    entries = np.concatenate([values, np.where(diagonal, diagonal * _ANTI_FLOAT, 1)])
    probes = np.eye(count, 3) * (diagonal[:3] != 0) + 0j
    if count <= _DENSE_NODES:  # A substation is solved in less time than SciPy takes to import.
        y = np.zeros((count, count), complex)
        np.add.at(y, places, entries)
        return np.linalg.solve(y, probes)[:3]
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    return splu(coo_array((entries, places)).tocsc()).solve(probes)[:3]


def _stamp(
    elements: list[Linear], index: dict[Node, int], earthed: Collection[Node], nudged: Linear | None
) -> tuple[list[int], list[int], list[complex]]:
    """Sparse entries of the nodal admittance. Nodes that `index` lacks are added to it."""
    rows, columns, values = [], [], []
    for element in elements:
        y = element.nudged if element is nudged and element.nudged is not None else element.siemens
        nodes = [(k, node) for k, node in enumerate(element.nodes) if node[1] and node not in earthed]
        places = [(k, index.setdefault(node, len(index))) for k, node in nodes]
        for j, row in places:
            for k, column in places:
                rows.append(row)
                columns.append(column)
                values.append(y[j, k])
    return rows, columns, values
