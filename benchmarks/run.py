"""Driftscope beside its fastest peers. `make bench` installs them.

python benchmarks/run.py [--json] [NAME ...]

Each side of a row runs in a fresh process, with no compiled code on disk: once for the first call, and then again
and again for the warm median. `speedup` is the peer's median over ours. The rows `states` and `doubling` time the
first call alone.
"""

import argparse
import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

TARGETS = {
    "kalman": 5,
    "particle": 2,
    "score": 15,
    "hawkes": 2,
    "cox": 100,
    "co2": 1,
    "lynx": 50,
    "dosing": None,
    "states": None,
    "doubling": 1 / 8,
    "command": 1 / 3,
    "again": 1 / 1.7,
    "watching": 0.8,
    "opening": 1 / 1.5,
    "running": 1 / 0.7,
    "sliding": 1 / 3,
    "visit": None,
}
REPEATS, SECONDS = (3, 300), 3


def row(name):
    return importlib.import_module(f"benchmarks.rows.{name}")


def peak_megabytes():
    """On Linux, `ru_maxrss` starts from the parent's."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(name, side, case):
    """A side sets up, and yields its call. That takes a seed, and gives what its accuracy is judged by."""
    module, seconds, answers = row(name), [], []
    for call in getattr(module, side)(*([] if case is None else [case])):
        while len(seconds) <= REPEATS[0] or (len(seconds) <= REPEATS[1] and sum(seconds[1:]) < SECONDS):
            began = time.perf_counter()
            answers.append(call(len(seconds)))
            seconds.append(answers[-1] if getattr(module, "TIMES_ITSELF", False) else time.perf_counter() - began)
            if getattr(module, "FIRST_CALL_ONLY", False):
                break
    median = statistics.median(seconds[1:] or seconds)
    found = {"seconds": median, "first_seconds": seconds[0], "peak_mb": peak_megabytes()}
    if getattr(module, "TIMES_ITSELF", False):  # The work is in other processes.
        del found["peak_mb"]
    return found | {"answers": answers}


def in_fresh_process(*arguments):
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key or "JAX" not in key}
    command = [sys.executable, __file__, "--side", json.dumps(arguments)]
    done = subprocess.run(command, env=environment | {"DRIFTSCOPE_CACHE": "off"}, capture_output=True, text=True)
    if done.returncode:
        sys.exit(
            f"{' '.join(map(str, arguments[:2]))} failed. Has `make bench` installed the peers?\n{done.stderr[-3000:]}"
        )
    return json.loads(done.stdout.splitlines()[-1])


def compare(name):
    """Of a row with several cases, the worst."""
    lines = []
    for case in getattr(row(name), "CASES", [None]):
        ours, peer = (in_fresh_process(name, side, case) for side in ("ours", "peer"))
        line = {"name": name, "speedup": peer["seconds"] / ours["seconds"], "target": TARGETS[name]}
        if line["target"] is None:  # The row has a limit on its own seconds instead.
            line["target"] = peer["seconds"] / row(name).MOST_SECONDS
        judged = row(name).judge(ours.pop("answers"), peer.pop("answers"))
        line["speedup"] *= judged.pop("factor", 1)
        line |= ours | {f"peer_{key}": value for key, value in peer.items()} | judged
        lines.append(line if case is None else line | {"case": case})
    return min(lines, key=lambda line: line["speedup"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(TARGETS)}; by default all")
    parser.add_argument("--json", action="store_true", help="one JSON object a line")
    parser.add_argument("--side", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.side:
        print(json.dumps(measure(*json.loads(options.side)), default=lambda array: array.tolist()))
        return
    if unknown := set(options.names) - set(TARGETS):
        parser.error(f"there is no row {', '.join(sorted(unknown))}")
    for name in options.names or TARGETS:
        line = compare(name)
        words = ", ".join(f"{key} {value:.3g}" for key, value in line.items() if key != "name")
        print(json.dumps(line) if options.json else f"{name}: {words}", flush=True)


if __name__ == "__main__":
    main()
