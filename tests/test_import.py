"""Reading a model: what it may not do, what is refused, and what is guessed."""

import os
from pathlib import Path

import numpy as np
import pytest
from helpers import LARCH, larch_with, locate_simulated, site_with
from hypothesis import given, settings
from hypothesis import strategies as st

from edge import BadSite
from edge.analysis.solver import solve_model
from edge.workstation.reduction import source_ohms
from edge.workstation.sandbox import load_circuit
from edge.workstation.topology import find_topology

HEAD = {"station": ["t1"]}


def network_of(folder, lines):
    return site_with(folder, HEAD, larch_with(folder, lines)).bundle.network


def test_a_script_opens_nothing_and_leaves_no_files(tmp_path, monkeypatch, capfd):
    for name in ("model", "work", "home", "temp"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temp"))
    folder = tmp_path / "model"
    (folder / "inner.dss").write_text("New EnergyMeter.m Line.t1\nSolve\n")
    lines = f"""Compile "{folder}/inner.dss"
        Set Editor="touch {tmp_path}/opened" DataPath="{folder}" DemandInterval=yes Recorder=yes Log=yes
        RegControl.reg_a.DebugTrace=yes
        New LoadShape.s Npts=2 Mult=[1 2] Action=dblsave
        Solve Mode=daily Number=100000
        Show Voltages
        sho currents
        Plot Circuit
        Export Voltages "{tmp_path}/exported.csv"
        Save Circuit Dir="{tmp_path}/saved"
        Dump
        FileEdit inner.dss
        CD "{tmp_path}"
    """
    assert len(network_of(folder, lines).buses) == 24
    assert {path.name for path in tmp_path.rglob("*") if path.is_file()} == {"inner.dss", "model.dss", "site.yaml"}
    assert (Path.cwd(), os.listdir(tmp_path / "temp"), capfd.readouterr().out) == (tmp_path / "work", [], "")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("DOScmd touch ran", "line 2: 'DOScmd' runs a shell command"),
        ('"dos" touch ran', "line 2: 'dos' runs a shell command"),
        ("var @c=doscmd\n@c touch ran", "line 3: '@c' is no OpenDSS command"),
        ("New Generator.g Bus1=mill\n~ userm=x.so", "line 3: 'userm' loads a program"),
        ("PVSystem.farm.UserModel=x.so", "line 2: 'usermodel' loads a program"),
        ("New Generator.g Bus1=mill D=1 x.so", "line 2: give 'x.so' the name of its property"),
        ("New Circuit.../../up", "line 2: .* cannot be the name of an element"),
        ("Redirect model.dss", "line 2: 'model.dss' includes itself"),
        (
            "Redirect absent.dss\nNew Line.x Colour=red",
            "line 2: there is no file 'absent.dss'.*\n.*line 3: OpenDSS says",
        ),
        ("New Line.tie Bus1=mast.3 Bus2=hill2.3 Phases=1", "closed loop runs through line.tie, line.mast, line.hill2"),
        ("New Line.twin Bus1=mill Bus2=crossroads", "closed loop runs through line.twin, line.t2"),
        ("New Vsource.second Bus1=camp BasekV=12.47", "vsource.second is a second source"),
        ("New Isource.odd Bus1=camp Amps=1", "isource.odd is of a class that is not modelled"),
        ("Open Line.t9 1 2", "line.t9 has only some conductors open"),
        ("Line.ferry.Bus2=ferry.1\nLoad.ferry.Bus1=ferry.1", "line.ferry changes phases"),
        ("Disable Transformer.station\nDisable PVSystem.farm", "bus 'station' is not connected to the source"),
        ("Load.camp.kW=1e6\n~ Model=1 Vminpu=0 Vlowpu=0", "OpenDSS finds no power flow"),
        ("New Load.x Bus1=camp Phases=1000", "OpenDSS"),
        ("New LineGeometry.x NConds=x NPhases=3\n~ Cond=1 Wire=trunk", "line [23]: OpenDSS"),
        ("Clear", "defines no circuit"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, monkeypatch, lines, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(BadSite, match=f"model.dss.*{message}"):
        network_of(tmp_path, lines)
    assert not (tmp_path / "ran").exists()


def test_a_model_from_windows(tmp_path):
    """Backslashes, names in the wrong case, UTF-16, a block comment and a data file."""
    (tmp_path / "Data Files").mkdir()
    (tmp_path / "Data Files/Shape.csv").write_text("0.5\n1\n")
    inner = "/* Not\nthis */\r\nNew LoadShape.s Npts=2 Mult=(file=SHAPE.CSV)\r\nLine.t1.Length=2.5 ! Straße\r\n"
    (tmp_path / "Data Files/More.DSS").write_bytes(inner.encode("utf-16"))
    assert network_of(tmp_path, r'Redirect "data files\more.dss"').lines.length_m[0] == 2500


def test_lengths(tmp_path):
    lines = """New Line.coded Bus1=camp Bus2=x LineCode=cable Length=0.25
        New Line.feet Bus1=x Bus2=y LineCode=cable Length=1000 Units=ft
        New Line.forgot Bus1=y Bus2=z Length=2 Units=km R1=0.3 X1=0.4 R0=0.6 X0=1.2"""
    site = site_with(tmp_path, HEAD, larch_with(tmp_path, lines))
    table = site.bundle.network.lines
    metres = dict(zip(table.name, table.length_m, strict=True))
    assert (metres["coded"], metres["feet"], metres["gate"]) == (250, pytest.approx(304.8), 0)
    assert 1000 < metres["forgot"] < 4000
    assert "no unit for the length of forgot" in site.bundle.warnings[0]
    assert "trust positions, not metres" in locate_simulated(site, "AG", "forgot", 0.5, ohms=1)[0][0].warnings[0]


def test_what_is_left_out_is_said(tmp_path):
    lines = "Disable Line.hill1\nNew Load.lost Phases=1 Bus1=ferry.1 kV=7.2 kW=5\nNew Fault.study Bus1=mill.1"
    bundle = site_with(tmp_path, HEAD, larch_with(tmp_path, lines)).bundle
    assert bundle.warnings == (
        "Left out, as the source does not reach them: buses hill1, hill2, mast.",
        "Left out, as no line feeds their phase: parts of load.lost.",
    )
    assert abs(bundle.network.buses.volts[1, 0]) > 7000


def test_a_load_with_a_floating_star(tmp_path):
    network = network_of(tmp_path, "New Load.star Bus1=camp.1.2.3.4 kV=12.47 kW=300 pf=0.9 Model=2")
    assert np.abs(solve_model(network)[0] - network.buses.volts).max() < 0.1


@pytest.mark.parametrize("sections", [2, 150])
def test_source_impedance_by_hand(tmp_path, sections):
    """Sequence impedances add along a line: 1 + 10j at the source, and 0.01 + 0.02j (0.03 + 0.06j zero) a section."""
    script = ["New Circuit.c Bus1=b0 BasekV=20 R1=1 X1=10 R0=1 X0=10"]
    script += [
        f"New Line.l{k} Bus1=b{k} Bus2=b{k + 1} R1=.01 X1=.02 R0=.03 X0=.06 C1=0 C0=0" for k in range(sections + 1)
    ]
    (tmp_path / "m.dss").write_text("\n".join(script))
    head = f"b{sections}"
    ohms = source_ohms(find_topology(load_circuit(tmp_path / "m.dss"), head).above, head, ())
    assert ohms[0, 0] - ohms[0, 1] == pytest.approx(1 + 10j + sections * (0.01 + 0.02j), rel=1e-4)
    assert ohms[0].sum() == pytest.approx(1 + 10j + sections * (0.03 + 0.06j), rel=1e-4)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(700, 5200), st.text('0123456789.=[]"!~ \n-', max_size=2)), max_size=3))
def test_any_slip_gives_a_site_or_its_problems(tmp_path_factory, edits):
    folder, text = tmp_path_factory.mktemp("slip"), LARCH.read_text()
    for place, patch in edits:
        text = text[:place] + patch + text[place + 1 :]
    (folder / "model.dss").write_text(text)
    try:
        outcome = np.isfinite(site_with(folder, HEAD, folder / "model.dss").bundle.gains.gains).all()
    except BadSite as error:
        outcome = str(folder) in str(error)
    assert outcome
