"""Reads a site file, and finds all its mistakes in one pass."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import yaml
from yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from ..errors import BadSite, Problem, quoted, suggestion
from ..files import decode
from .site import Named, Pmu, SensorErrors, Settings, SiteFile

VERSION = 1
MOST_MIB = 1
MOST_DEPTH = 16
MOST_NODES = 20_000
MOST_PMUS = 256
MOST_CURRENTS = 32

_LIMITS = {"filter_cycles": (1, 8), "min_event_amps": (0, 10_000)}
_KEYS = ["version", "feeder", "frequency_hz", "pmus", "uncertainty", "gateways", "collector", "memory_budget_mib"]
_PMU_KEYS = ["name", "bus", "currents", "gateway", "stream", "idcode"]
_PMU_NAME = re.compile(r"\w[\w -]{0,63}")
_ADDRESS = re.compile(r"[a-z+]+://\S+:\d{1,5}\S*")


def parse_site(data: bytes, path: Path) -> tuple[SiteFile, list[Problem]]:
    """What could be read, and the mistakes. Raises BadSite only if the file is no YAML mapping at all."""
    reader = _Reader(path)
    return reader.site(_compose(decode(data), str(path))), reader.problems


class _Loader(yaml.BaseLoader):
    """Leaves each scalar as text, so that a bus named 010, 1e3 or `no` keeps its name."""

    depth = nodes = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth, self.nodes = self.depth + 1, self.nodes + 1
        if self.depth > MOST_DEPTH or self.nodes > MOST_NODES:
            cause = f"more than {MOST_DEPTH} levels of nesting or {MOST_NODES} values"
            raise yaml.MarkedYAMLError(problem=cause, problem_mark=self.get_mark())
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def _compose(text: str, file: str) -> MappingNode:
    # Text pasted from a document brings no-break spaces and curly quotes; YAML also refuses harmless tabs.
    text = text.translate({0xA0: " ", 0x201C: '"', 0x201D: '"', 0x2018: "'", 0x2019: "'"})
    text = re.sub(r"(?<=\S)[ \t]+|^[ \t]+$", lambda gap: gap[0].replace("\t", " "), text, flags=re.MULTILINE)
    try:
        root = yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        hint = "; indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        if "escape" in str(error.problem):
            hint = "; put a path with backslashes in single quotes"
        raise BadSite(Problem(file, line, f"is not valid YAML: {error.problem}{hint}")) from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise BadSite(Problem(file, None, "is not valid YAML: it holds characters that are not text")) from None
    if not isinstance(root, MappingNode):
        raise BadSite(Problem(file, None, "is not a site file: expected keys such as 'feeder:' and 'pmus:'"))
    return root


def _is_empty(node: Node) -> bool:
    return isinstance(node, ScalarNode) and not node.style and node.value in ("", "~", "null")


def _line(node: Node) -> int:
    return node.start_mark.line + 1


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.problems: list[Problem] = []

    def refuse(self, node: Node, cause: str) -> None:
        self.problems.append(Problem(str(self.path), _line(node), cause))

    def site(self, root: MappingNode) -> SiteFile:
        top = self.mapping(root, "the site", [*_KEYS, *_LIMITS], required=("feeder", "pmus"))
        version = self.number(top.get("version"), "version", 1, math.inf)
        if version and version > VERSION:
            cause = f"is of version {version:g}, and this release reads up to {VERSION}: upgrade pmu-edge"
            raise BadSite(Problem(str(self.path), _line(top["version"]), cause))
        settings = self.uncertainty(top.get("uncertainty"))
        numbers: dict[str, Any] = {key: self.number(top.get(key), key, *limits) for key, limits in _LIMITS.items()}
        hz = numbers["frequency_hz"] = self.number(top.get("frequency_hz"), "frequency_hz", 50, 60)
        settings = replace(settings, **{key: value for key, value in numbers.items() if value is not None})

        self.number(top.get("memory_budget_mib"), "memory_budget_mib", 1, 1 << 20)
        gateways = self.mapping(top.get("gateways"), "gateways", None)
        for name, node in gateways.items():
            self.listener(node, f"gateway {quoted(name)}")
        if "collector" in top:
            self.listener(top["collector"], "collector")

        entries = self.sequence(top.get("pmus"), "pmus", MOST_PMUS)
        if isinstance(top.get("pmus"), SequenceNode) and not top["pmus"].value:
            self.refuse(top["pmus"], "pmus is empty: a site needs at least the PMU at its head")
        names: set[str] = set()
        pmus = [self.pmu(node, number, names, gateways) for number, node in enumerate(entries, 1)]
        return SiteFile(
            path=self.path,
            feeder=self.named(top.get("feeder"), "feeder"),
            frequency_line=_line(top["frequency_hz"]) if hz else None,
            pmus=tuple(pmu for pmu in pmus if pmu),
            head=pmus[0] if pmus else None,
            settings=settings,
        )

    def pmu(self, node: Node, number: int, names: set[str], gateways: Collection[str]) -> Pmu | None:
        entry = self.mapping(node, f"PMU {number}", _PMU_KEYS, required=("name", "bus"))
        name = self.named(entry.get("name"), f"the name of PMU {number}")
        what = f"PMU {quoted(name.name) if name else number}"
        if name and not _PMU_NAME.fullmatch(name.name):
            self.refuse(entry["name"], f"{what}: a name has up to 64 letters, digits, spaces, '_' or '-'")
        if name and name.name.lower() in names:
            self.refuse(entry["name"], f"{what}: another PMU has this name")
        names.add(name.name.lower() if name else "")

        given = entry.get("currents")
        nodes = [given] if isinstance(given, ScalarNode) else self.sequence(given, f"{what}: currents", MOST_CURRENTS)
        currents: dict[str, Named] = {}
        for item in nodes:
            if current := self.named(item, f"{what}: a current"):
                line = current.name.lower().removeprefix("line.")
                if line in currents:
                    self.refuse(item, f"{what}: current {quoted(line)} is listed twice")
                currents[line] = replace(current, name=line)

        gateway = self.named(entry.get("gateway"), f"{what}: gateway")
        if gateway and gateways and gateway.name.lower() not in gateways:
            hint = suggestion(gateway.name, gateways)
            self.refuse(entry["gateway"], f"{what}: 'gateways' has no {quoted(gateway.name)}{hint}")
        self.address(entry.get("stream"), f"{what}: stream")
        if (self.number(entry.get("idcode"), f"{what}: idcode", 0, 65535) or 0) % 1:
            self.refuse(entry["idcode"], f"{what}: idcode must be a whole number")
        bus = self.named(entry.get("bus"), f"{what}: bus")
        if not bus:
            return None
        return Pmu(name.name if name else str(number), replace(bus, name=bus.name.lower()), tuple(currents.values()))

    def uncertainty(self, node: Node | None) -> Settings:
        given, default = self.mapping(node, "uncertainty", ["voltage", "current", "load", "impedance"]), Settings()
        values: dict[str, Any] = {}
        for quantity in ("voltage", "current"):
            what = f"uncertainty.{quantity}"
            errors = self.mapping(given.get(quantity), what, [field.name for field in fields(SensorErrors)])
            percents = {key: self.number(value, f"{what}.{key}", 0, 20) for key, value in errors.items()}
            values[quantity] = replace(
                getattr(default, quantity), **{key: value for key, value in percents.items() if value is not None}
            )
        for key, most in (("load", 200), ("impedance", 50)):
            if (percent := self.number(given.get(key), f"uncertainty.{key}", 0, most)) is not None:
                values[key] = percent
        return Settings(**values)

    def listener(self, node: Node, what: str) -> None:
        self.address(self.mapping(node, what, ["listen"], required=("listen",)).get("listen"), f"{what}: listen")

    def address(self, node: Node | None, what: str) -> None:
        if node and (given := self.named(node, what)) and not _ADDRESS.fullmatch(given.name):
            self.refuse(node, f"{what} must look like tcp://HOST:PORT, not {quoted(given.name)}")

    def mapping(
        self, node: Node | None, what: str, known: Collection[str] | None, required: Collection[str] = ()
    ) -> dict[str, Node]:
        """A mapping's entries that have a value. `known` is None where the user chooses the keys."""
        if node is None:
            return {}
        if not isinstance(node, MappingNode) or len(node.value) > MOST_PMUS:
            self.refuse(node, f"{what} must be a set of up to {MOST_PMUS} 'key: value' entries")
            return {}
        entries: dict[str, Node] = {}
        for key, value in node.value:
            name = key.value.strip().lower() if isinstance(key, ScalarNode) else "?"
            if name == "<<":
                self.refuse(key, f"{what}: YAML merges ('<<') are not supported; write the keys out")
            elif known is not None and name not in known:
                hint = suggestion(name, known) or f"; the keys are {', '.join(known)}"
                self.refuse(key, f"{what} has an unknown key {quoted(name)}{hint}")
            elif name in entries:
                self.refuse(key, f"{what} gives {quoted(name)} twice")
            elif not _is_empty(value):
                entries[name] = value
        for name in required:
            if name not in entries:
                self.refuse(node, f"{what} needs '{name}'")
        return entries

    def sequence(self, node: Node | None, what: str, most: int) -> list[Node]:
        if isinstance(node, SequenceNode) and len(node.value) <= most:
            return node.value
        if node is not None:
            self.refuse(node, f"{what} must be a list of up to {most} entries")
        return []

    def named(self, node: Node | None, what: str) -> Named | None:
        if isinstance(node, ScalarNode) and node.value.strip():
            return Named(node.value.strip(), _line(node))
        if node is not None:
            self.refuse(node, f"{what} must be a single name")
        return None

    def number(self, node: Node | None, what: str, least: float, most: float) -> float | None:
        if node is None:
            return None
        text = node.value if isinstance(node, ScalarNode) else "a list"
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if least <= value <= most:
            return value
        self.refuse(node, f"{what} must be a number from {least:g} to {most:g}, not {quoted(text)}")
        return None
