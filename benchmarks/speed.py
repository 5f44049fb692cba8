"""Time and memory of whole `pmu-edge locate` processes on a folder of recordings, beside only reading those files.

python benchmarks/speed.py FOLDER...    # each holds site.yaml and *.csv, as from trial.py --write-only
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

ROUNDS = 5
READ_ONLY = "import sys, numpy; [numpy.loadtxt(f, delimiter=',', skiprows=1).shape for f in sys.argv[1:]]"


def measure(command: list[str]) -> tuple[float, float]:
    """Seconds, and the peak resident MiB of its largest process."""
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command[:5])} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (1024 if sys.platform == "linux" else 2**20)


def main(folders: list[str]) -> None:
    for folder in map(Path, folders):
        files = sorted(map(str, folder.glob("*.csv")))
        locate = [sys.executable, "-m", "edge", "locate", str(folder / "site.yaml"), *files, "--json"]
        commands = {
            "numpy.loadtxt alone": [sys.executable, "-c", READ_ONLY, *files],
            "locate --jobs 1": [*locate, "--jobs", "1"],
            "locate": locate,
        }
        # Taking turns spreads a busy machine's slow spells over all three.
        rounds = [[measure(command) for command in commands.values()] for _ in range(ROUNDS)]
        print(f"{folder.name}, {len(files)} recordings")
        for k, name in enumerate(commands):
            low, *_, high = each = sorted(1e3 * results[k][0] / len(files) for results in rounds)
            ratio = statistics.median(results[k][0] / results[0][0] for results in rounds)
            print(
                f"  {name:20} {statistics.median(each):5.1f} ms each ({low:.1f} to {high:.1f}), "
                f"{ratio:.1f} times the time and {rounds[0][k][1] / rounds[0][0][1]:.1f} times the memory of reading"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
