"""Time the first run's compilation: seconds on the clock with an empty cache, minus those of a second run.

Run it as `python -m benchmarks.compilation [CHECKOUT]`. With a checkout of another commit, it times that.
"""

import os
import subprocess
import sys
import tempfile
import time

COMMANDS = (
    "interruptions mv_oberrhein",
    "simulate rbts --years 20",
    "study five-bus --check contingency --effort 0.001 --max-order 1",
)


def measure_seconds(command: str, cache_directory: str, checkout: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "gridrel", *command.split()],
        cwd=checkout,
        env=os.environ | {"NUMBA_CACHE_DIR": cache_directory, "XDG_CACHE_HOME": cache_directory},
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - start


def main(checkout: str = ".") -> None:
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as directory:
            first, second = (measure_seconds(command, directory, checkout) for _ in range(2))
        print(f"| `{command}` | {first - second:.0f} s |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
