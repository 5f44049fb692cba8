"""Finds the radial feeder below a head bus in a circuit."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from ..errors import listed
from .elements import Circuit, Linear, Node


@dataclass(eq=False)
class Group:
    """Elements that act as one because they share a star point, such as a transformer and its earthing coil."""

    elements: list[Linear]
    buses: list[str]

    @property
    def name(self) -> str:
        return self.elements[0].name


@dataclass
class Topology:
    buses: list[str] = field(default_factory=list)  # The head first, and each bus after its parent.
    parents: list[int] = field(default_factory=list)
    branches: list[list[Linear]] = field(default_factory=list)  # What joins each bus to its parent; for the head, all
    # that joins it to the source.
    shunts: dict[str, list[Group]] = field(default_factory=dict)
    above: list[Linear] = field(default_factory=list)
    above_buses: set[str] = field(default_factory=set)
    earthed: set[Node] = field(default_factory=set)  # Neutral conductors, taken as earthed at each bus.
    refusals: list[str] = field(default_factory=list)


def find_topology(circuit: Circuit, head: str) -> Topology:
    found = Topology()
    found.earthed = {node for e in circuit.linear if e.kind == "line" for node in e.nodes if node[1] > 3}
    touching: dict[str, list[Group]] = defaultdict(list)
    groups = _groups(circuit, found.earthed, head)
    for group in groups:
        for bus in group.buses:
            touching[bus].append(group)

    pending = [circuit.source_bus] if circuit.source_bus != head else []
    found.above_buses = above = set(pending)
    while pending:
        for other in {bus for group in touching[pending.pop()] for bus in group.buses} - above - {head}:
            above.add(other)
            pending.append(other)
    upper = {g for g in groups if above.intersection(g.buses) or (g.buses == [head] and _has_source(g.elements))}
    found.above = [element for group in groups if group in upper for element in group.elements]
    supplies = [group for group in touching[head] if group in upper]
    if not supplies:
        found.refusals.append(f"bus '{head}' is not connected to the source")
    routes = {frozenset(group.buses) for group in supplies}
    if len(routes) > 1 and any(e.kind == "line" for group in supplies for e in group.elements):
        found.refusals.append(_loop(group.name for group in supplies))

    seen, index = set(upper), {head: 0}
    found.buses, found.parents, found.branches = [head], [-1], [[e for group in supplies for e in group.elements]]
    for here, bus in enumerate(found.buses):  # The list grows as the walk goes down.
        for group in touching[bus]:
            if group in seen:
                continue
            seen.add(group)
            others = [other for other in group.buses if other != bus]
            if _has_source(group.elements):
                found.refusals.append(f"{group.name} is a second source inside the feeder: model it as a Generator")
            elif len(others) > 1:
                found.refusals.append(f"{group.name} joins {listed(group.buses)}: a branch may join only two buses")
            elif not others:
                found.shunts.setdefault(bus, []).append(group)
            elif (there := index.get(others[0])) is None:
                index[others[0]] = len(found.buses)
                found.buses.append(others[0])
                found.parents.append(here)
                found.branches.append(list(group.elements))
            elif found.parents[there] == here and not _in_parallel([*found.branches[there], *group.elements]):
                found.branches[there] += group.elements
            else:
                found.refusals.append(_loop([group.name, *_path(found, here, there)]))
    return found


def _has_source(elements: list[Linear]) -> bool:
    return any(element.kind == "vsource" for element in elements)


def _in_parallel(elements: list[Linear]) -> bool:
    """Two lines on one phase are a loop. Single-phase lines side by side, or a bank of regulators, are not."""
    uses = Counter(node for e in elements if e.kind == "line" for node in set(e.nodes) if 1 <= node[1] <= 3)
    return max(uses.values(), default=0) > 1


def _loop(names: Iterable[str]) -> str:
    return f"a closed loop runs through {listed(names, 12)}: only radial feeders are modelled, so open one of these"


def _path(found: Topology, a: int, b: int) -> list[str]:
    names = []
    while a != b:
        a, b = max(a, b), min(a, b)
        names.append(found.branches[a][0].name)
        a = found.parents[a]
    return names


def _groups(circuit: Circuit, earthed: set[Node], head: str) -> list[Group]:
    owner: dict[Node, list[Linear]] = {}
    clusters: dict[int, list[Linear]] = {}
    for element in circuit.linear:
        cluster = [element]
        for node in element.nodes:
            if node[1] > 3 and node not in earthed and id(owner.get(node)) in clusters:
                cluster = clusters.pop(id(owner[node])) + cluster
        clusters[id(cluster)] = cluster
        owner.update((node, cluster) for member in cluster for node in member.nodes if node[1] > 3)

    users = Counter(bus for element in (*circuit.linear, *circuit.powered) for bus in set(element.buses))
    groups = []
    for cluster in clusters.values():
        buses = list(dict.fromkeys(bus for element in cluster for bus, node in element.nodes if node))
        if len(buses) > 2:  # A tertiary winding that feeds nothing is part of its transformer.
            buses = [bus for bus in buses if users[bus] > 1 or bus == head]
        groups.append(Group(cluster, buses))
    return groups
