"""wheel.py MTU_BENCH: this environment's build against another's, such as an installed wheel."""

import json
import statistics
import subprocess
import sys

from timing import print_race

ROUNDS = 5


def seconds_a_frame(program: str) -> float:
    command = [program, "--device", "cpu", "--size", "640x360", "--frames", "12", "--json"]
    report = json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))
    return float(report["median_ms"]) / 1000


def main() -> None:
    programs = {"this build": "mtu-bench", "the other": sys.argv[1]}
    rounds = [[*map(seconds_a_frame, programs.values())] for _ in range(ROUNDS)]
    medians = map(statistics.median, zip(*rounds, strict=True))
    print_race(dict(zip(programs, medians, strict=True)))


if __name__ == "__main__":
    main()
