"""The experiments of the neural smoother.

python benchmarks/neural_paper.py architectures | bikes | four | timing | data

`data` prints sample_data/rising_events.csv.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from engines.driver import Run
from engines.methods import METHODS
from engines.rehearsal import with_series
from explorer import Study, save
from tests.support import distances


def data(series=170):
    """By thinning, from the solution of the rate's equation in section 5.1.1."""
    generator = np.random.default_rng(0)
    print("series,time")
    for label in range(1, series + 1):
        times = np.sort(generator.uniform(0, 2, generator.poisson(24)))
        rate = 20 / 1.7 * (np.exp(-0.85 * (2 - times) ** 2) - np.exp(-3.4))
        print(*(f"{label},{round(each, 4)}" for each in times[generator.random(len(times)) < rate / 12]), sep="\n")


def train(name, **settings):
    study = Study.example(name)
    study.method.param.update(**settings)
    end = study.run().finish()
    counts = end.result["counts"]
    covered = counts["inside"].values[counts["held_out"].values == 1].mean()
    print(f"{name}, {study.method.architecture}: {end.seconds:.0f} s; held-out counts in the 95% band {covered:.1%}")
    print(*end.warnings, sep="\n", end="\n" * bool(end.warnings), flush=True)
    return end


def unseen(end):
    """Each held-out series alone, with the parameters at their estimates."""
    values = zip(end.problem.parameters.items(), end.summary.parameters.estimate, strict=True)
    fixed = {name: replace(each, start=float(value), learn=False) for (name, each), value in values}
    for series in np.flatnonzero(end.result["neural"]["held_out"]):
        yield series, replace(with_series(end.problem, [series]), parameters=fixed)


def against(end, method):
    found = []
    for series, problem in unseen(end):
        ours = {"path": end.result["path"].isel(series=series, drop=True)}
        found.append(distances(ours, Run(problem, method).finish().result))
    mean, sd = np.sqrt(np.mean(np.square(found), axis=0))
    print(f"  {len(found)} unseen series against {method.kind}: mean {mean:.3f} sd, sd {sd:.3f}", flush=True)


def architectures():
    for architecture in ("timed", "paper"):
        against(train("neural_events", architecture=architecture, compared=0), METHODS["grid"]())


def bikes():
    against(train("bikes"), METHODS["grid"]())
    against(train("bikes_paper"), METHODS["grid"]())
    train("bikes_paper", architecture="paper")


def four():
    against(train("neural_four_states"), METHODS["particle"](particles=20_000))
    train("neural_four_states", architecture="paper")


def timing():
    """The median of whole warm runs, from the checked problem to the last snapshot."""
    for name, other in (("neural_events", "grid"), ("neural_four_states", "particle")):
        end, study = train(name, compared=0), Study.example(name)
        with tempfile.TemporaryDirectory() as folder:
            save(end.result, path := Path(folder, "network.nc"))
            study.files.uploads["network.nc"] = path.read_bytes()
        study.method.param.update(network="network.nc", compared=0)
        seconds = {}
        for method in (study.run().method, METHODS[other]()):
            for _ in range(2):  # The first round compiles.
                seconds[method.kind] = []
                for _, problem in unseen(end):
                    began = time.perf_counter()
                    Run(problem, method).finish()
                    seconds[method.kind].append(time.perf_counter() - began)
        ours, theirs = (np.median(seconds[kind]) for kind in ("neural", other))
        print(f"  neural {ours:.3f} s, {other} {theirs:.3f} s, ratio {ours / theirs:.2f}", flush=True)
        against(end, METHODS[other]())


if __name__ == "__main__":
    {each.__name__: each for each in (architectures, bikes, four, timing, data)}[sys.argv[1]]()
