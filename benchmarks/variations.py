"""Runs the independent trials on other metering and harder events than their own suites have.

python benchmarks/variations.py ../shared/trials [arguments for trial.py]
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import yaml

SWITCHING = {"events": ["load", "capacitor", "upstream", "quiet"], "kva": [80, 600]}


def main(trials: Path, arguments: list[str]) -> int:
    base = yaml.safe_load((trials / "suites.yaml").read_text())["suites"]["ieee34-field"]
    site = yaml.safe_load((trials / base["site"]).read_text())
    site["feeder"] = str((trials / base["site"]).parent / site["feeder"])
    base = {key: value for key, value in base.items() if not key.startswith("at_")} | {"where": "anywhere"}
    pmus = site["pmus"]
    voltages = [pmu | {"currents": []} for pmu in pmus]
    variations: dict[str, tuple[list[Any], dict[str, Any]]] = {
        "laterals-too": (pmus, {}),
        "injections": ([pmu | {"currents": ["injection"]} for pmu in pmus], {}),
        "voltages-only": (voltages, {}),
        "head-only": (pmus[:1], {}),
        "head-voltage-only": (voltages[:1], {"ohms": [0.5, 10]}),
        "nearly-bolted": (pmus, {"ohms": [0.02, 0.3], "events": ["LG", "LL"]}),
        "2-to-5-cycles": (pmus, {"cycles": [2, 5]}),
        "under-2-cycles": (pmus, {"cycles": [0.5, 2]}),
        "30-frames-a-second": (pmus, {"frames_per_second": 30}),
        "switching": (pmus, SWITCHING),
        "switching-head-only": (pmus[:1], SWITCHING),
        "switching-voltages-only": (voltages, SWITCHING),
    }
    with tempfile.TemporaryDirectory() as scratch:
        suites = {}
        for name, (placed, changes) in variations.items():
            Path(scratch, f"{name}.yaml").write_text(yaml.safe_dump(site | {"pmus": placed}))
            suites[name] = base | changes | {"site": f"{name}.yaml"}
        (listing := Path(scratch, "suites.yaml")).write_text(yaml.safe_dump({"suites": suites}, sort_keys=False))
        return subprocess.call([sys.executable, "-B", trials / "trial.py", "--suites", listing, *arguments])


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve(), sys.argv[2:]))
