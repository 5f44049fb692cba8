"""The frame-by-frame pipeline: frames in, reports out, in fixed memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.bundle import Bundle
from ..model.network import Array
from ..model.report import Report
from ..model.site import MOST_FRAMES_PER_SECOND
from .detect import Detector, Verdict
from .health import Health
from .step import Step
from .windows import Averager
from .zoning import Zonings

RING_FRAMES = 256
BEFORE_S = 0.5
DURING_CYCLES = 10  # After the filter has settled.
LONGEST_GAP_S = 1.0
AFTERMATH_S = 3.0


@dataclass
class _Episode:
    """The last fault or sag, kept so that its clearing and the trip after it are not taken for new events."""

    report: Report
    before: Array
    known: Array
    signature: Array
    standing: bool = True


class Locator:
    """Feed it a feeder's frames in order of time, from a file or from live PMUs."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self._detector, self._health, self._zonings = Detector(bundle), Health(bundle), Zonings(bundle)
        self._averager = Averager(bundle, self._detector)
        self._collect_s = (bundle.settings.filter_cycles + DURING_CYCLES) / bundle.settings.frequency_hz
        self._times = np.zeros(RING_FRAMES)
        self._frames = np.zeros((RING_FRAMES, bundle.channels.measured), complex)
        self.reset()

    def reset(self) -> None:
        """Forget all frames."""
        self.watched = False  # Whether any steady stretch has been seen.
        self.missed_start = False  # Whether the feeder stepped before the first one.
        self.doubted: set[str] = set()  # Channels whose step was taken for a sensor's failure.
        self._count = 0
        self._episode: _Episode | None = None
        self._restart(0)

    def feed(self, time: float, frame: Array) -> list[Report]:
        """Take the phasors of `bundle.channels`, NaN where missing. A frame that is not the newest is dropped."""
        gap = time - self._times[(self._count - 1) % RING_FRAMES] if self._count else LONGEST_GAP_S
        if not gap > 0.5 / MOST_FRAMES_PER_SECOND:
            return []
        reports = self.flush() if gap > LONGEST_GAP_S else []
        slot = self._count % RING_FRAMES
        self._times[slot], self._frames[slot] = time, frame
        if self._health.blank(self._frames[slot]):
            self._count += 1
        return reports + self._advance(ended=False)

    def flush(self) -> list[Report]:
        """No more frames follow these: report what is pending."""
        reports = self._advance(ended=True)
        self._restart(self._count)
        return reports

    def _restart(self, index: int) -> None:
        self._steady_from = self._next = index
        self._trigger: int | None = None
        self._detector.restart()

    def _advance(self, ended: bool) -> list[Report]:
        reports: list[Report] = []
        while True:
            while self._trigger is None and self._next < self._count:
                self._next += 1
                self._watch(self._next - 1)
            if self._trigger is None:
                return reports
            waited = self._times[(self._count - 1) % RING_FRAMES] - self._times[self._trigger % RING_FRAMES]
            if not ended and waited < self._collect_s - 1e-4 and self._count - self._trigger < RING_FRAMES // 2:
                return reports
            if report := self._analyse(self._trigger):
                reports.append(report)

    def _watch(self, index: int) -> None:
        time = self._times[index % RING_FRAMES]
        verdict = self._detector.see(time, self._frames[index % RING_FRAMES])
        if verdict is Verdict.RESTARTED:
            self._steady_from = index
            self.missed_start |= not self.watched
        elif verdict is Verdict.READY:
            self.watched = True
            if self._episode and self._episode.standing:
                mean = self._detector.mean
                self._episode.standing = self._persists(self._episode, np.where(mean == mean, mean, 0), mean == mean)
        elif verdict is Verdict.STEP:
            episode = self._episode
            if (
                episode
                and episode.report.kind == "fault"
                and episode.standing
                and time < episode.report.time + AFTERMATH_S
            ):
                self._restart(index)  # Part of the same fault, so this frame only starts a new steady state.
            else:
                self._trigger = index

    def _analyse(self, trigger: int) -> Report | None:
        index = np.arange(max(self._steady_from, self._count - RING_FRAMES), self._count)
        origin = float(self._times[trigger % RING_FRAMES])
        times = self._times[index % RING_FRAMES] - origin
        first = min(int(np.searchsorted(times, -BEFORE_S)), max(trigger - index[0] - 4, 0))
        index = index[first:]
        windows = self._averager.windows(times[first:], self._frames[index % RING_FRAMES], int(trigger - index[0]))
        # The frames of the plateau are watched in their turn, so that a step within them is not missed.
        self._restart(max(int(index[windows.plateau.frames[0]]), trigger))

        known = ~np.isnan(windows.phasors.sum(axis=0))
        before, during = np.where(known, windows.phasors, 0)
        if (known & self._health.dead_volts(before) & ~self._health.dead_volts(during)).any():
            return None  # Supply is back.
        episode = self._episode
        undone = bool(episode and episode.standing and not self._persists(episode, during, known))
        tripped = bool(episode and episode.standing and (known & self._health.dead_volts(during)).any())
        if episode and undone and episode.report.kind == "fault":
            return None
        step = Step(self._bundle, self._zonings, self._health, windows, origin)
        report = step.report()
        self.doubted.update(step.doubted)
        if report is None or (episode and report.kind != "fault" and self._follows(episode, report, undone or tripped)):
            return None
        if report.kind in ("fault", "upstream"):
            self._episode = _Episode(report, before, known, self._signature(during, before, known))
        return report

    @staticmethod
    def _follows(episode: _Episode, report: Report, ends_it: bool) -> bool:
        recent = report.time < episode.report.time + AFTERMATH_S
        return ends_it or (recent and (episode.standing or episode.report.kind == "fault"))

    def _signature(self, phasors: Array, before: Array, known: Array) -> Array:
        return self._detector.unexplained(self._detector.change(phasors * known, before * known))

    def _persists(self, episode: _Episode, phasors: Array, known: Array) -> bool:
        """Whether the feeder is still in the state of the episode, or has lost supply since."""
        known = known & episode.known
        if (known & self._health.dead_volts(phasors) & ~self._health.dead_volts(episode.before)).any():
            return True
        now = self._signature(phasors, episode.before, known)
        return bool(np.vdot(episode.signature, now).real > 0.5 * np.vdot(episode.signature, episode.signature).real)
