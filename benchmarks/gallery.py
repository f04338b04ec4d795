"""The time of each example's first run, which the gallery shows.

python benchmarks/gallery.py [--cap SECONDS] [--write] [NAME ...]

A time runs from the start of the fit to its end, compiling included, as the page's Run waits for it. What follows the
fit, such as a forecast or a comparison, is left out. It is in CPU seconds with XLA on one thread, so that other work on
the machine matters little. The examples run one at a time, each in a fresh fork that has compiled nothing.

A fit is stopped once it has used the cap, and has stepped for long enough to show its pace. Each figure is marked:

measured      the fit ended.
extrapolated  the steps still planned were added, at the pace since the first chunk. The plan is the steps of training,
              of Adam, or of warm-up and draws. It omits any final phase, so the figure errs low.
at least      the method stops by a tolerance, or had passed its plan. Run it again with a higher cap.

`--write` puts the figures in explorer/gallery.toml, rounded to one significant digit.
"""

import argparse
import multiprocessing
import os
import re
import time
from functools import partial
from pathlib import Path

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
os.environ["PJRT_NPROC"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

from engines.run import Run
from explorer import Study, examples

FACTS_FILE = Path(__file__).resolve().parents[1] / "explorer" / "gallery.toml"
PACE_SECONDS = 3


def planned_steps(run: Run) -> int:
    """The steps that the method is sure to take; 0 if it stops by a tolerance."""
    method, learns = vars(run.method), bool(run.problem.learned)
    match run.method.kind:
        case "vsmc":
            return method["training_steps"] or (1000 if learns else 300)
        case "neural":
            return method["training_steps"]
        case "moments" if method["amortised"]:
            return method["training_steps"]
        case "particle" if learns:
            return method["adam_steps"]
        case "nuts" | "slice":
            return method["warmup"] + method["draws"]
    return 0


def first_run(name: str, cap: float) -> tuple[float, str]:
    """The CPU seconds of an example's fit, and how they were found."""
    study = Study.example(name)
    began = time.process_time()
    run = study.run()
    first_steps, first_seconds = 0, 0.0
    for snapshot in run:
        seconds, steps = time.process_time() - began, snapshot.iteration
        if snapshot.is_finished:
            break
        if not first_steps:
            first_steps, first_seconds = steps, seconds
        elif seconds > max(cap, first_seconds + PACE_SECONDS) and steps > first_steps:
            planned = planned_steps(run)
            if steps >= planned:
                return seconds, f"at least, after {steps} steps"
            pace = (seconds - first_seconds) / (steps - first_steps)
            return seconds + pace * (planned - steps), f"extrapolated from {steps} of {planned} steps"
    return seconds, f"measured, {snapshot.status} after {steps} steps"


def write(name: str, seconds: float) -> None:
    """Replace one figure, and keep the file's comments and layout."""
    rounded = float(f"{seconds:.1g}")
    entry = rf"(\[group\.examples\.{name}\]\n(?:.+\n)*?seconds = ).+"
    text, count = re.subn(entry, rf"\g<1>{rounded:g}", FACTS_FILE.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"Give {name} an entry with `seconds` in {FACTS_FILE}.")
    FACTS_FILE.write_text(text, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default every example")
    parser.add_argument("--cap", type=float, default=25, metavar="SECONDS", help="by default %(default)s")
    parser.add_argument("--write", action="store_true", help="update the gallery's figures")
    options = parser.parse_args()
    names = options.names or list(examples())
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for name, (seconds, how) in zip(names, pool.imap(partial(first_run, cap=options.cap), names), strict=True):
            print(f"{name:32}{seconds:6.1f} s  {how}", flush=True)
            if options.write:
                write(name, seconds)


if __name__ == "__main__":
    main()
