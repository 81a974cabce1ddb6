"""`make bench` runs them all, each in a process of its own. `make bench ONLY="timing safety"` runs some."""

import platform
import subprocess
import sys

import psutil

BENCHMARKS = (
    "dipole",
    "sources",
    "anatomy",
    "timing",
    "safety",
    "latency",
    "window",
    "throughput",
    "accuracy",
    "alarms",
)
_OPTIONS = {"dipole": ["--eeg"]}

if __name__ == "__main__":
    print(
        f"{psutil.cpu_count()} cores, {platform.system()} {platform.machine()}, Python "
        f"{platform.python_version()}"
    )
    failed = []
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        screen = ["xvfb-run", "-a", "-s", "-screen 0 1920x1080x24"] * (name == "window")
        if subprocess.run(
            [*screen, sys.executable, "-m", f"tests.benchmarks.{name}", *_OPTIONS.get(name, ())]
        ).returncode:
            failed.append(name)
    sys.exit(f"Could not be run: {', '.join(failed)}" if failed else 0)
