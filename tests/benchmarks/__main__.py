"""`make bench` runs them all, each in a process of its own. `make bench ONLY="timing safety"` runs some."""

import os
import platform
import subprocess
import sys

import psutil

# By name, the module and its options. Those that measure speed come first, and need a quiet machine.
BENCHMARKS = {
    "dipole": "dipole --eeg",
    "source-speed": "sources.speed",
    "bem-speed": "anatomy.speed",
    "timing": "timing",
    "trains": "trains",
    "safety": "safety",
    "commands": "commands",
    "latency": "latency",
    "window": "window",
    "throughput": "throughput",
    "head": "head",
    "rigbox": "rigbox",
    "accuracy": "accuracy",
    "alarms": "alarms",
    "verdicts": "verdicts",
    "paradigms": "paradigms",
    "realistic": "realistic",
    "certainty": "certainty",
    "source-names": "sources.naming",
    "real-averages": "sources.real",
    "skull": "anatomy.skull",
    "tomography": "anatomy.tomography",
    "areas": "anatomy.areas",
    "tms": "anatomy.tms",
    "comparisons": "comparisons",
}
# The tests and rigctl's commands switch off MNE's compiled code. A race against MNE must leave it on.
_AGAINST_MNE = ("dipole", "source-speed", "bem-speed", "latency", "head")


def run(name):
    """Returns whether it came to its end."""
    print(f"\n## {name}\n", flush=True)
    screen = ["xvfb-run", "-a", "-s", "-screen 0 1920x1080x24"] * (name == "window")
    command = [*screen, sys.executable, "-m", *f"tests.benchmarks.{BENCHMARKS[name]}".split()]
    compiled = {"MNE_USE_NUMBA": "true"} if name in _AGAINST_MNE else {}
    return subprocess.run(command, env=os.environ | compiled).returncode == 0


if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        sys.exit(f"There is no benchmark {unknown[0]}. Choose from: {' '.join(BENCHMARKS)}")
    print(
        f"{psutil.cpu_count()} cores, {platform.system()} {platform.machine()}, Python "
        f"{platform.python_version()}"
    )
    failed = [name for name in names if not run(name)]
    sys.exit(f"Could not be run: {', '.join(failed)}" if failed else 0)
