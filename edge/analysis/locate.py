"""From the two windows of a step to what happened, and where."""

from __future__ import annotations

import hashlib
import math
from dataclasses import replace

import numpy as np

from ..errors import listed
from ..model.bundle import Bundle
from ..model.channels import VOLTAGE
from ..model.network import Array
from ..model.report import Kind, Report
from .evidence import Evidence, calibrate
from .health import Health
from .linearise import Observation
from .phasing import fault_ohms, name_type
from .region import likely_region, whole_zones
from .search import POINTS, Scan, choose_type, scan_zone, settle
from .solver import Singular
from .stats import chi2_limit
from .windows import Windows
from .zoning import Zoning, Zonings

# Improvements of chi-squared by a current of six real parts.
SIGNIFICANT = 40.0  # Chance gives this to one zone in two million.
CERTAIN = 200.0
_RIVAL = 20.0

SAG_PU = 0.03
_GROSS = 75.0  # Widening beyond this means that the model is of another feeder.
_NOT_RESISTIVE, _REACTIVE_RADIANS = 10.0, 0.12
_SWITCHING_PU = 0.15  # No load or capacitor moves its own voltage further.
_SMALL_PU = 0.02


class Step:
    """The analysis of one step."""

    def __init__(self, bundle: Bundle, zonings: Zonings, health: Health, windows: Windows, origin: float) -> None:
        self._bundle, self._zonings, self._health, self._windows = bundle, zonings, health, windows
        self._time = origin + windows.plateau.onset
        self._live = live = health.live(windows)
        channels, count = bundle.channels, len(live)
        self._volts = live & (channels.kind[:count] == VOLTAGE)
        self._warnings = []
        if lost := [channels.name[k] for k in np.flatnonzero(~live & ~self._idle())]:
            self._warnings.append(f"Left out as missing or dead: {listed(lost)}.")

    def report(self) -> Report | None:
        """None if the step is noise, a tap change, an instrument's doing, or below the site's threshold."""
        windows, live, health = self._windows, self._live, self._health
        if not self._volts.any() or health.lost_sensors(windows, live):
            return None
        zoning = self._zonings.of(live)
        sag, shift = self._head_change()
        if health.interrupted(windows, live):
            return self._interruption(zoning, sag)
        try:
            return self._explain(zoning, sag, shift)
        except (Singular, np.linalg.LinAlgError):
            self._warnings.append("The model has no solution near these measurements, so the step is not located.")
            return self._report("fault", candidates=whole_zones([self._bundle.network.lines]))

    def _explain(self, zoning: Zoning, sag: float, shift: float) -> Report | None:
        seen = self._zonings.observe(self._windows, self._live, in_fault=True)
        zones = _screen(zoning, seen)
        top = max(map(_score, zones), default=0.0)
        if sag > SAG_PU and top < CERTAIN and zones:  # Loads and inverters answer a sag in ways that no model has.
            return self._upstream(zoning)
        if top < SIGNIFICANT and zones:
            # The errors that a large fault brings would hide a small event, which does not bring them.
            calm = _screen(zoning, self._zonings.observe(self._windows, self._live, in_fault=False))
            if max(map(_score, calm)) < SIGNIFICANT or top < _RIVAL:
                return self._upstream(zoning) if shift > _SWITCHING_PU else None
        if not zoning.head_metered:
            if not zones:
                self._warnings.append("With no current and one voltage, a fault above the head would look the same.")
            zoning = self._zonings.of(self._live, with_source=True)
            zones, blind = _screen(zoning, seen), not zones
            if blind and _score(zones[0]) < _RIVAL:
                return self._upstream(zoning) if sag > SAG_PU else None
        else:
            blind = False
        if not zones:
            return None

        suspect = max(range(len(zones)), key=lambda k: _score(zones[k]))
        evidence = zones[suspect]
        if evidence.step_fit - evidence.tap_score < chi2_limit(evidence.rows, 3.5) and evidence.tap_score > _score(evidence) - _RIVAL:
            return None
        found = self._classify(zoning, zones, suspect)
        if found is None:
            return None
        if sag > SAG_PU and not found[1].resistive and (blind or found[1].va.real < 0) and not self._windows.plateau.doubt:
            return self._upstream(zoning)  # The sag has shaken load off.
        return self._conclude(zoning, zones, suspect, *found, blind)

    def _classify(self, zoning: Zoning, zones: list[Evidence], suspect: int) -> tuple[Kind, Scan] | None:
        plateau = self._windows.plateau
        evidence = _at_likeliest(zoning, zones, suspect)
        fault = choose_type(evidence, resistive=not plateau.brief and plateau.doubt < 0.1)
        free = scan_zone(evidence, fault.type) if fault else None
        if fault is None or free is None:
            return None
        reactive = abs(np.angle(free.va)) > (_REACTIVE_RADIANS + 2 * plateau.doubt)
        unlike_fault = fault.fit > free.fit + _NOT_RESISTIVE or not fault.resistive
        if plateau.brief or not reactive or not unlike_fault or _voltage_change(free) > _SWITCHING_PU:
            return "fault", settle(fault)
        calm = _screen(zoning, self._zonings.observe(self._windows, self._live, in_fault=False))
        switching = choose_type(_at_likeliest(zoning, calm, suspect), resistive=False)
        if switching is None:
            return None
        switching = settle(switching)
        return "capacitor" if abs(switching.va.real) < 0.2 * abs(switching.va.imag) else "load", switching

    def _conclude(
        self, zoning: Zoning, zones: list[Evidence], suspect: int, kind: Kind, found: Scan, blind: bool
    ) -> Report | None:
        plateau, amps, top = self._windows.plateau, found.point.amps, _score(zones[suspect])
        change, temper = _voltage_change(found), _temper(found)
        if np.abs(amps).max() < self._bundle.settings.min_event_amps and change < _SWITCHING_PU:
            return None
        others = [k for k, zone in enumerate(zones) if k != suspect and _score(zone) > _RIVAL]
        strong = [zones[k] for k in others if _score(zones[k]) > max(CERTAIN, top / 100)]
        if (temper > 1 or strong or plateau.doubt) and self._health.one_witness(self._windows, self._live):
            return None
        if blind and temper > 1:
            return self._upstream(zoning)

        scans = [scan_zone(found.evidence, found.type, found.resistive, POINTS, temper) or found if temper > 1 else found]
        for k in (k for k in others if top < CERTAIN and _score(zones[k]) > top - _RIVAL):
            if rival := scan_zone(_at_likeliest(zoning, zones, k), found.type, found.resistive):
                rival = settle(rival)
                scans.append(scan_zone(rival.evidence, found.type, found.resistive, POINTS, temper) or rival)
        candidates = likely_region(scans, temper)
        if temper > _GROSS or strong:
            candidates = whole_zones([zone.model.zone.network.lines for zone in (zones[suspect], *strong)], candidates)
            self._warnings.append(
                "No single event fits these measurements, so whole zones are named. Suspect a switch that has moved, "
                "a reversed or swapped sensor, or a second fault."
            )
        elif temper > 2:
            self._warnings.append(f"The measurements fit the model badly, so the region is {temper**0.5:.0f} times wider." if temper > 4 else "The measurements fit the model loosely, so the region is wider.")
        if plateau.brief:
            self._warnings.append(
                "Too short for a clean frame: the region is wide, the current too low and the resistance too high."
            )
        elif plateau.doubt:
            self._warnings.append("No frame is certain to be steady, so the region is wider.")
        if guessed := [c.line for c in candidates if c.line in self._bundle.guessed_lengths]:
            self._warnings.append(f"The model gives no unit of length for {listed(guessed)}: trust positions, not metres.")

        used = {int(pmu) for scan in scans for pmu in self._pmus_of(scan)}
        report = replace(self._report(kind), candidates=candidates, amps=_figure(np.abs(amps).max()))
        report = replace(report, pmus=tuple(self._bundle.channels.pmus[k] for k in sorted(used)))
        if kind != "fault":
            return replace(report, kw=_figure(found.va.real / 1e3), kvar=_figure(found.va.imag / 1e3))
        before, during = found.volts
        name = name_type(found.type, amps, abs((during - before).sum()) / 3 / np.abs(before).max())
        small = ("The step is small and resistive, so it may be a load.",) * (change < _SMALL_PU and not plateau.brief and self._load_sized(found))
        return replace(report, type=name, ohms=_figure(fault_ohms(name, during, amps)), warnings=report.warnings + small)

    def _load_sized(self, found: Scan) -> bool:
        legs = self._bundle.network.legs
        largest = np.bincount(legs.element, legs.rated_amps * legs.law[:, 0]).max(initial=0)
        return bool(abs(found.va) < largest)

    def _pmus_of(self, found: Scan) -> Array:
        channels = found.evidence.model.channels
        channels = channels[channels < len(self._live)]
        return self._bundle.channels.pmu[channels[self._live[channels]]]

    def _idle(self) -> Array:
        """Channels of unloaded lines, which rightly read nothing."""
        channels, count = self._bundle.channels, len(self._live)
        return channels.is_current[:count] & (np.abs(channels.nominal[:count]) < 1) & (self._windows.phasors == 0).all(axis=0)

    def _head_change(self) -> tuple[float, float]:
        """In pu at the first PMU with a voltage: the largest change between phases, and the neutral's."""
        channels = self._bundle.channels
        head = np.flatnonzero(self._volts & (channels.pmu[: len(self._live)] == channels.pmu[np.argmax(self._volts)]))
        volts = self._windows.phasors[:, head] / np.abs(self._windows.phasors[0, head]).mean()
        neutral = volts.mean(axis=1, keepdims=True) * (len(head) == 3)
        before, during = np.abs(volts - neutral)
        return float(np.abs(during - before).max()), float(abs(neutral[1, 0] - neutral[0, 0]))

    def _upstream(self, zoning: Zoning) -> Report:
        if not zoning.head_metered:
            self._warnings.append("The head's current is not metered, so an event at the head would look the same.")
        return self._report("upstream")

    def _interruption(self, zoning: Zoning, sag: float) -> Report:
        if sag > 0.3:
            return self._upstream(zoning)
        self._warnings.append("Supply was cut off with no sign of a fault current: a breaker, fuse or conductor opened.")
        return self._report("load", candidates=whole_zones([self._bundle.network.lines]))

    def _report(self, kind: Kind, candidates: tuple = ()) -> Report:  # type: ignore[type-arg]
        channels = self._bundle.channels
        digest = hashlib.sha256(f"{channels.pmus}{self._time:.3f}".encode() + np.abs(self._windows.phasors).round().tobytes())
        return Report(
            id=digest.hexdigest()[:16],
            time=round(self._time, 4),
            kind=kind,
            candidates=candidates,
            pmus=tuple(channels.pmus[k] for k in np.unique(channels.pmu[: len(self._live)][self._live])),
            warnings=tuple(self._warnings),
        )


def _screen(zoning: Zoning, seen: Observation) -> list[Evidence]:
    return [Evidence(model, seen).refitted() for model in zoning.models]


def _score(evidence: Evidence) -> float:
    return evidence.likeliest[0] if evidence.step_fit > _RIVAL else 0.0


def _at_likeliest(zoning: Zoning, zones: list[Evidence], k: int) -> Evidence:
    zone = zones[k]
    calibration = calibrate(zone.model, [zones[other] for other in zoning.neighbours[k] if zones[other].healthy])
    return Evidence(zone.model, zone.seen, zone.estimate(np.zeros(0)), zone.likeliest[1], calibration)


def _voltage_change(found: Scan) -> float:
    before, during = found.volts
    return float(np.abs(during - before).max() / np.abs(before).max())


def _temper(found: Scan) -> float:
    """How much to widen the variances. A misfit may all lie along the line, so it is not shared among the rows."""
    step = found.fit - chi2_limit(found.freedom, 3.1)
    before = found.evidence.before_fit - chi2_limit(found.evidence.rows, 3.1)
    return 1 + max(step, 0) / 2 + max(before, 0) / 10


def _figure(value: float) -> float:
    return float(f"{value:.4g}") if math.isfinite(value) else 0.0
