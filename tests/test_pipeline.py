"""The locator on events that OpenDSS simulates, and on recordings with the flaws of real ones."""

import json
import tracemalloc
from itertools import product

import numpy as np
import pytest
from helpers import covers, error_m, larch_with, locate_simulated, patrol_m, run, site_with
from hypothesis import given
from hypothesis import strategies as st

from edge.analysis.coverage import memory_bytes
from edge.analysis.pipeline import Locator
from edge.model.report import FAULT_TYPES
from edge.workstation.instrument import State, observe
from edge.workstation.simulate import Scenario, simulate

FULL = {"station": ["t1"], "ridge": ["t4", "t5"], "lake": ["t8"]}


@pytest.fixture(scope="module")
def fault(site):
    return simulate(site, Scenario("BG", "t3", 0.4, ohms=8, seed=11))


def column(site, name):
    return site.bundle.channels.name.index(name)


def columns(site, prefix):
    return [k for k, name in enumerate(site.bundle.channels.name) if name.startswith(prefix)]


def steady(site, *args, **kwargs):
    """OpenDSS's phasors before and during an event."""
    frames = simulate(site, Scenario(*args, exact=True, off_nominal_hz=0, cycles=1000, **kwargs)).frames
    return frames[0], frames[-1]


def play(site, states, seconds):
    times = np.arange(round(60 * seconds)) / 60
    return run(
        site.bundle, times, observe(site.bundle, [State(*s) for s in states], times, 0.03, np.random.default_rng(5))
    )


@pytest.mark.parametrize("kind", FAULT_TYPES)
def test_type_resistance_current_and_onset(site, kind):
    (report,), truth = locate_simulated(site, kind, "t7", 0.35, ohms=12, seed=3)
    assert report.kind == "fault"
    assert report.type == kind or (kind, report.type) == ("ABCG", "ABC")  # A balanced fault puts nothing into earth.
    assert report.ohms == pytest.approx(12, rel=0.05)
    assert report.amps == pytest.approx(truth["amps"], rel=0.03)
    assert report.time == pytest.approx(truth["time"], abs=0.008)
    assert error_m(report, truth) < 250
    assert (report.pmus, report.warnings) == (("ridge", "lake"), ())


def test_position_runs_from_bus1_when_a_line_is_written_backwards(site):
    (report,), _ = locate_simulated(site, "AG", "t8", 0.2, ohms=2, exact=True)
    best = report.candidates[0]
    assert (best.line, best.bus1, best.bus2) == ("t8", "lake", "fork")
    assert best.position == pytest.approx(0.2, abs=0.02)
    assert best.metres_from_head == pytest.approx(14_300 + 0.8 * 2900, abs=60)


@pytest.mark.parametrize(
    ("pmus", "patrol_below_m"),
    [
        (FULL, 600),
        ({"station": ["t1"]}, 2500),
        ({"station": [], "ridge": [], "lake": []}, 1200),
        ({"station": ["injection"], "village": ["injection"], "camp": ["injection"]}, 900),
        ({"station": ["t1"], "crossroads": ["t2", "t3", "orchard1"], "hill2": ["hill2"]}, 900),
    ],
    ids=["lines", "head only", "voltages", "injections", "several lines"],
)
def test_region_is_honest_and_short(tmp_path, pmus, patrol_below_m):
    site, hits, patrols = site_with(tmp_path, pmus), 0, []
    for seed in range(40):
        kind = ("AG", "BG", "CG", "BC", "ACG")[seed % 5]
        (report,), truth = locate_simulated(site, kind, ohms=(1, 5, 15)[seed % 3], trip=seed % 2, seed=seed)
        assert (report.kind, report.type) == ("fault", kind)
        assert 0.94 < sum(c.probability for c in report.candidates) <= 1.001
        hits += covers(report, truth)
        patrols.append(patrol_m(report))
    assert hits >= 35  # An honest 95 % region does worse once in seventy times.
    assert np.median(patrols) < patrol_below_m


def test_a_lone_voltage_locates_through_the_source_impedance(tmp_path):
    site = site_with(tmp_path, {"station": []})
    (report,), truth = locate_simulated(site, "AG", "t2", 0.5, ohms=2)
    assert (report.type, covers(report, truth)) == ("AG", True)
    assert "above the head" in report.warnings[0]
    assert [r.kind for r in locate_simulated(site, "upstream")[0]] == ["upstream"]


@pytest.mark.parametrize("hz", [-0.5, 0.5])
@pytest.mark.parametrize("rate", [30, 60, 120])
def test_off_nominal_frequency(site, hz, rate):
    (report,), truth = locate_simulated(site, "CG", "t5", 0.5, off_nominal_hz=hz, frames_per_second=rate, seed=2)
    assert (report.type, covers(report, truth), report.warnings) == ("CG", True, ())
    assert patrol_m(report) < 500


def test_a_wider_filter(tmp_path):
    (report,), truth = locate_simulated(site_with(tmp_path, FULL, filter_cycles=5), "CG", "t5", 0.5, cycles=12, seed=2)
    assert (report.type, covers(report, truth), report.warnings) == ("CG", True, ())


@pytest.mark.parametrize("seed", range(12))
def test_missing_frames_and_values(site, fault, seed):
    rng, frames = np.random.default_rng(seed), fault.frames.copy()
    frames[rng.random(frames.shape) < 0.1] = np.nan
    kept = rng.random(len(frames)) > 0.2
    (report,) = run(site.bundle, fault.times[kept], frames[kept])
    assert (report.type, covers(report, fault.truth)) == ("BG", True)
    assert patrol_m(report) < 2500 or "Too short" in report.warnings[-1]


@pytest.mark.parametrize("dead", ["station.vb", "station.t1.ib", "ridge.t4.ia", "ridge.", "station.", "lake."])
@pytest.mark.parametrize("reads", [np.nan, 0, np.inf, "noise", "frozen"])
def test_dead_channels_are_named_and_left_out(site, fault, dead, reads):
    frames, lost = fault.frames.copy(), columns(site, dead)
    hiss = 0.01 * np.random.default_rng(0).normal(size=(len(frames), len(lost)))
    frames[:, lost] = hiss if reads == "noise" else frames[0, lost] if reads == "frozen" else reads
    (report,) = run(site.bundle, fault.times, frames)
    assert (report.type, covers(report, fault.truth)) == ("BG", True)
    assert dead in report.warnings[0]


def test_a_short_fault_is_wide_and_warned_of(site):
    hits, patrols = 0, []
    for seed, (cycles, trip, kind) in enumerate(
        product([0.5, 0.8, 1, 1.3, 1.7], [False, True], ["AG", "BG", "CG", "BC"])
    ):
        (report,), truth = locate_simulated(site, kind, ohms=8, cycles=cycles, trip=trip, seed=seed)
        assert (report.type, "frame" in report.warnings[0]) == (kind, True)
        hits += covers(report, truth)
        patrols.append(patrol_m(report))
    assert hits >= 35
    assert np.median(patrols) > 2000


@pytest.mark.parametrize(
    ("channels", "wiring"),
    [("ridge.t4.ib", [[-1]]), ("ridge.v", np.eye(3)[::-1]), ("station.t1", 2 * np.eye(3))],
    ids=["reversed CT", "swapped phases", "wrong ratio"],
)
@pytest.mark.parametrize("line", ["t3", "t7"])
def test_a_wrong_sensor_gives_no_confident_wrong_place(site, channels, wiring, line):
    result = simulate(site, Scenario("BG", line, 0.4, ohms=8, seed=11))
    result.frames[:, columns(site, channels)] = result.frames[:, columns(site, channels)] @ wiring
    (report,) = run(site.bundle, result.times, result.frames)
    assert (report.kind, covers(report, result.truth)) == ("fault", True)


@pytest.mark.parametrize(("kind", "kw", "kvar"), [("load", 348, 197), ("capacitor", 0, -400)])
def test_switching_is_told_from_a_fault_however_long_it_lasts(site, kind, kw, kvar):
    before, during = steady(site, kind, "t5", 0.5, kva=400)
    on, off = play(site, [(0, before), (0.6, during), (0.75, before)], 1.5)
    assert (on.kind, off.kind, on.type, on.candidates[0].line) == (kind, kind, None, "t5")
    assert (on.kw, on.kvar, off.kw, off.kvar) == pytest.approx((kw, kvar, -kw, -kvar), abs=40)


def test_one_pmu_does_not_pretend_to_place_switching(tmp_path):
    (report,), _ = locate_simulated(site_with(tmp_path, {"station": ["t1"]}), "load", "t7", 0.5)
    assert report.kind == "load"
    assert patrol_m(report) == pytest.approx(22_000)  # All the three-phase line.


@pytest.mark.parametrize("cycles", [3, 8, 30, 400])
@pytest.mark.parametrize(("event", "kind"), [("AG", "fault"), ("upstream", "upstream")])
def test_the_end_of_an_event_is_no_event(site, event, kind, cycles):
    before, during = steady(site, event, "t5", 0.5)
    end = 0.6 + cycles / 60
    for after in ([(end, before)], [(end, 0 * before), (end + 5, before)]):
        assert [r.kind for r in play(site, [(0, before), (0.6, during), *after], end + 6)] == [kind]


def test_two_faults_in_one_recording(site):
    (before, first), (_, second) = steady(site, "AG", "t2", 0.5), steady(site, "BC", "t7", 0.5)
    reports = play(site, [(0, before), (0.6, first, True), (0.7, before), (1.4, second, True), (1.5, before)], 2)
    assert [(r.type, r.candidates[0].line) for r in reports] == [("AG", "t2"), ("BC", "t7")]
    assert reports[0].id != reports[1].id


def test_a_breaker_that_opens_on_load_is_no_fault(site):
    before = steady(site, "none")[0]
    opened = before * np.isin(np.arange(len(before)), columns(site, "station.v"))
    assert [r.kind for r in play(site, [(0, before), (0.6, opened), (5, before)], 6)] == ["load"]
    assert [r.kind for r in play(site, [(0, before), (0.6, 0 * before), (5, before)], 6)] == ["upstream"]


def test_a_tap_change_is_no_event(tmp_path, site):
    def at(tap):
        lines = f"Set ControlMode=off\nBatchEdit Transformer.reg Wdg=2 Tap=1.025\nTransformer.reg_b.Tap={tap}"
        return steady(site_with(tmp_path, FULL, larch_with(tmp_path, lines)), "none")[0]

    low, high = at(1.025), at(1.03125)
    assert abs(high / low)[column(site, "lake.vb")] == pytest.approx(1.006, abs=0.001)
    assert play(site, [(0, low), (0.6, high)], 1.2) == []


@pytest.mark.parametrize(
    ("channels", "frames", "factor"),
    [("ridge.vb", slice(40, None), 1e-6), ("ridge.t4.ia", slice(40, 41), 30), ("lake.", slice(40, None), np.exp(0.3j))],
    ids=["blown fuse", "one wild value", "clock jump"],
)
def test_an_instruments_step_is_no_event(site, channels, frames, factor):
    quiet = simulate(site, Scenario("none"))
    quiet.frames[frames, columns(site, channels)] *= factor
    assert run(site.bundle, quiet.times, quiet.frames) == []


def test_noise_far_above_the_stated_is_no_event_and_hides_no_fault(site, fault):
    rng, quiet = np.random.default_rng(1), simulate(site, Scenario("none", seconds=20))

    def noisy(result):
        hiss = rng.normal(0, 0.002, (len(result.times), 2 * result.frames.shape[1])).view(complex)
        return run(site.bundle, result.times, result.frames * (1 + hiss))

    assert noisy(quiet) == []
    (report,) = noisy(fault)
    assert covers(report, fault.truth)


@given(
    st.lists(
        st.tuples(st.slices(72), st.slices(21), st.sampled_from([0, np.nan, -1, 1j, 1e4, 1e300, 0.5, 1.05])), max_size=4
    )
)
def test_any_damage_gives_well_formed_reports(site, fault, edits):
    frames = fault.frames.copy()
    with np.errstate(all="ignore"):
        for rows, channels, factor in edits:
            frames[rows, channels] *= factor
    for report in run(site.bundle, fault.times, frames):
        assert json.loads(json.dumps(report.as_dict(), allow_nan=False))["kind"] == report.kind
        assert bool(report.candidates) == (report.kind != "upstream")
        assert all(0 <= c.span[0] <= c.position <= c.span[1] <= 1 for c in report.candidates)


def test_the_report_comes_while_frames_still_flow(site, fault):
    locator = Locator(site.bundle)
    (when,) = [time for time, frame in zip(fault.times, fault.frames, strict=True) if locator.feed(time, frame)]
    assert when - fault.truth["time"] < 0.22


def test_check_does_not_understate_memory(site, fault):
    run(site.bundle, fault.times, fault.frames)
    tracemalloc.start()
    run(site.bundle, fault.times, fault.frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < memory_bytes(site.bundle)
