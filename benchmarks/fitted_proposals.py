"""The variance of the log evidence times the seconds that it took, for the filter's proposals on `log_cox`.

python benchmarks/fitted_proposals.py [PROPOSAL ...]

At equal time, the ratio of two such products is the ratio of the variances. "One run" is a single pass of the filter.
"Whole fit" is the public path, warm: the proposal's fit, the pilots, the pooled runs and the bands.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from explorer import Study
from tests.support import REFERENCE, with_method

SEEDS = 4


def measure(proposal):
    study = with_method(Study.load(REFERENCE / "log_cox" / "study.toml"), kind="particle", proposal=proposal)
    study.method.particles, found = 500, []
    for study.seed in range(SEEDS + 1):  # The first compiles.
        began, run, moments = time.perf_counter(), study.run(), []
        run.steps_per_snapshot = 1
        for snapshot in run:
            moments.append(snapshot.seconds)
        seconds, result = time.perf_counter() - began, snapshot.result
        runs = int((result["trace"]["phase"] == 3).sum())
        variance = result.attrs["evidence_error"] ** 2
        found.append((variance * runs, np.median(np.diff(moments)[-runs + 1 :]), variance, seconds))
    return np.mean(found[1:], axis=0)


def main(proposals):
    print("| proposal | one run: variance | seconds | at equal time | whole fit: variance | seconds | at equal time |")
    base = None
    for proposal in ["bootstrap", *proposals]:
        row = measure(proposal).reshape(2, 2)
        base = row.prod(axis=1) if base is None else base
        cells = [
            f"{each[0]:.2g} | {each[1]:.2g} | 1/{ratio:.3g}"
            for each, ratio in zip(row, base / row.prod(axis=1), strict=True)
        ]
        print(f"| `{proposal}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["ep", "moments", "neural"])
