"""Builds the network below a head bus from a circuit that OpenDSS has solved."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..errors import listed
from ..model.network import EARTH, RATIO, SERIES, Array, Buses, Legs, Lines, Network, Taps, indices, plain_segment
from .elements import Circuit, Linear
from .legs import powered_legs, shunt_legs, tabulate_legs
from .reduction import general_segment, line_segment, reduce_to, tap_slopes
from .topology import Topology

MEDIUM_VOLTS = 1000 / 3**0.5  # Phase to earth. Lines below it are secondaries, unless the head is too.
_TYPICAL_OHMS_PER_M = 0.8e-3  # Of a phase with its earth return.


@dataclass
class Feeder:
    network: Network
    guessed_lengths: list[str]
    warnings: list[str] = field(default_factory=list)


def phases_at(element: Linear, bus: str) -> Array:
    return np.isin([1, 2, 3], [node for at, node in element.nodes if at == bus])


def build_feeder(circuit: Circuit, topology: Topology, refusals: list[str]) -> Feeder:
    """What cannot be modelled is added to `refusals`."""
    inside = set(topology.buses)
    for other in circuit.unsupported:
        if inside.intersection(other.buses):
            refusals.append(f"{other.name} is of a class that is not modelled: disable it, or use a Load or Generator")
    for element in (e for branch in topology.branches[1:] for e in branch if e.partly_open):
        refusals.append(f"{element.name} has only some conductors open: open all or none")

    buses, taps = _buses(circuit, topology, refusals)
    lines, guessed = _lines(topology, buses, refusals)
    warnings = []
    if guessed:
        warnings.append(
            f"The model gives no unit for the length of {listed(guessed)}, so metres there are guessed from the "
            "impedance. Put Units= last on each line: OpenDSS forgets it when R1= or a matrix follows."
        )
    if any(bus in inside for bus, _ in topology.earthed):
        warnings.append("Lines carry a neutral conductor of their own. It is taken as solidly earthed at every bus.")
    if islands := sorted({bus for bus, _ in circuit.volts} - inside - topology.above_buses - _tertiaries(topology)):
        warnings.append(f"Left out, as the source does not reach them: buses {listed(islands)}.")
    return Feeder(Network(buses, lines, _legs(circuit, topology, buses, warnings), taps), guessed, warnings)


def _tertiaries(topology: Topology) -> set[str]:
    return {bus for elements in (topology.above, *topology.branches) for element in elements for bus in element.buses}


def _keeps_phases(element: Linear) -> bool:
    nodes = [node if node <= 3 else 0 for _, node in element.nodes]
    near, far = nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]
    return element.kind == "line" and near == far and len(set(near) - {0}) == sum(map(bool, near)) > 0


def _buses(circuit: Circuit, topology: Topology, refusals: list[str]) -> tuple[Buses, Taps]:
    names, count = topology.buses, len(topology.buses)
    volts = np.array([[circuit.volts.get((bus, node), 0) for node in (1, 2, 3)] for bus in names], complex)
    phases, is_line = np.zeros((count, 3), bool), np.zeros(count, bool)
    phases[0] = np.any([phases_at(element, names[0]) for element in topology.branches[0]], axis=0)
    segments = np.zeros((count, 5, 3, 3), complex)
    segments[0] = plain_segment(phases[0])
    tap_branches, slopes = [], []
    for k in range(1, count):
        elements, parent = topology.branches[k], topology.parents[k]
        ends = [names[parent], names[k]]
        phases[k] = np.any([phases_at(element, names[k]) for element in elements], axis=0)
        is_line[k] = all(map(_keeps_phases, elements))
        try:
            y = reduce_to(elements, ends, topology.earthed)
            if is_line[k]:
                phases[k] &= phases[parent]
                segments[k] = line_segment(y, phases[k])
            elif phases[k].any():
                segments[k] = general_segment(y, phases[k])
            for element in (e for e in elements if e.nudged is not None):
                nudged = general_segment(reduce_to(elements, ends, topology.earthed, element), phases[k])
                tap_branches.append(k)
                slopes.append(tap_slopes(segments[k], nudged))
        except np.linalg.LinAlgError:
            refusals.append(f"{elements[0].name} has a singular impedance")
        if names[k].startswith("open end"):
            volts[k] = segments[k, RATIO] @ volts[parent]
    buses = Buses(tuple(names), indices(topology.parents), phases, volts * phases, segments, is_line)
    return buses, Taps(indices(tap_branches), np.array(slopes, complex).reshape(-1, 2, 3, 3))


def _lines(topology: Topology, buses: Buses, refusals: list[str]) -> tuple[Lines, list[str]]:
    base, distance = buses.base_volts, np.zeros(len(buses))
    searched = base >= min(MEDIUM_VOLTS, base[0] / 2)
    rows: list[tuple[Linear, int, Array, float]] = []
    guessed = []
    for k in range(1, len(buses)):
        distance[k] = distance[buses.parent[k]]
        for line in (element for element in topology.branches[k] if element.kind == "line" and searched[k]):
            phases, metres = phases_at(line, buses.name[k]) & buses.phases[k], line.metres
            if not _keeps_phases(line) and metres != 0:
                refusals.append(f"{line.name} changes phases between its ends: give both the same nodes")
            if not buses.is_line[k] or not phases.any():
                continue
            if metres is None:
                metres = float(np.abs(np.diag(buses.segment[k, SERIES])[phases]).mean() / _TYPICAL_OHMS_PER_M)
                guessed += [line.short_name] * (metres > 5)  # The shorter ones are jumpers and switches.
            rows.append((line, k, phases, metres))
            distance[k] = max(distance[k], distance[buses.parent[k]] + metres)
    branch = indices([k for _, k, _, _ in rows])
    lines = Lines(
        name=tuple(line.short_name for line, *_ in rows),
        bus1=tuple(line.buses[0] for line, *_ in rows),
        bus2=tuple(line.buses[1] for line, *_ in rows),
        branch=branch,
        phases=np.array([phases for _, _, phases, _ in rows], bool).reshape(-1, 3),
        length_m=np.array([metres for *_, metres in rows], float),
        start_m=distance[buses.parent[branch]],
        positions=np.array([(0, 1) if e.buses[1] == buses.name[k] else (1, 0) for e, k, *_ in rows], float).reshape(
            -1, 2
        ),
    )
    return lines, guessed


def _legs(circuit: Circuit, topology: Topology, buses: Buses, warnings: list[str]) -> Legs:
    index = {name: k for k, name in enumerate(buses.name)}
    star_points = {node for element in circuit.linear for node in element.nodes if node[1] > 3}
    found = [(e.name, index[e.buses[0]], powered_legs(e, star_points)) for e in circuit.powered if e.buses[0] in index]
    for bus, groups in topology.shunts.items():
        found += [(g.name, index[bus], shunt_legs(g, reduce_to(g.elements, [bus], topology.earthed))) for g in groups]
    elements, unfed = [], []
    for name, k, legs in found:
        fed = [leg for leg in legs if all(end == EARTH or buses.phases[k, end] for end in leg.ends)]
        elements.append((k, fed))
        unfed += [name] * (len(fed) < len(legs))
    if unfed:
        warnings.append(f"Left out, as no line feeds their phase: parts of {listed(unfed)}.")
    return tabulate_legs(elements)
