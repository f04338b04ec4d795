"""The experiments of the neural smoother.

python benchmarks/neural_paper.py architectures | bikes | four | timing | data

`data` prints sample_data/rising_events.csv.
"""

import itertools
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from engines.inference.training_set import with_series, with_values
from engines.methods import METHODS
from engines.run import Run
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
    print(*end.warnings, sep="\n", end="\n" if end.warnings else "", flush=True)
    return end


def unseen(end):
    """Each held-out series alone, with the parameters at their estimates."""
    for series in np.flatnonzero(end.result["neural"]["held_out"]):
        yield series, with_values(with_series(end.problem, [series]), end.summary.parameters.estimate)


def against(end, method):
    found = []
    for series, problem in unseen(end):
        ours = {"path": end.result["path"].isel(series=series, drop=True)}
        theirs = Run(problem, method).finish().result
        noise = theirs["monte_carlo"]["error"] / theirs["path"]["sd"] if "monte_carlo" in theirs.children else None
        found.append([*distances(ours, theirs), 0 if noise is None else float((noise**2).mean() ** 0.5)])
    mean, sd, noise = np.sqrt(np.mean(np.square(found), axis=0))
    print(f"  {len(found)} unseen series against {method.kind}: mean {mean:.3f} sd, sd {sd:.3f}", end="")
    print(f"; its own Monte Carlo error {noise:.3f} sd" if noise else "", flush=True)


def architectures():
    for architecture in ("timed", "paper"):
        against(train("neural_events", architecture=architecture, compared=0), METHODS["grid"]())


def bikes():
    against(train("bikes"), METHODS["grid"]())
    against(train("bikes_paper"), METHODS["grid"]())
    train("bikes_paper", architecture="paper")


def four():
    """A bootstrap filter is no reference here: with 20,000 particles its means are still 0.25 sd too low."""
    against(train("neural_four_states"), METHODS["particle"](particles=2000, proposal="ep"))


def timing():
    """The median of whole warm runs, from the checked problem to the last snapshot."""
    for name, other in (
        ("neural_events", METHODS["grid"]()),
        ("neural_four_states", METHODS["particle"]()),
    ):
        end, study = train(name, compared=0), Study.example(name)
        with tempfile.TemporaryDirectory() as folder:
            save(end.result, path := Path(folder, "network.nc"))
            study.files.uploads["network.nc"] = path.read_bytes()
        study.method.param.update(network="network.nc", compared=0)
        seconds = {}
        for method in (study.run().method, other):
            seconds[method.kind] = []
            for _, problem in itertools.islice(unseen(end), 5):
                was_warm = False
                while not was_warm:
                    began = time.perf_counter()
                    was_warm = all([each.status != "compiling" for each in Run(problem, method)])  # noqa: C419
                seconds[method.kind].append(time.perf_counter() - began)
        ours, theirs = (np.median(seconds[kind]) for kind in ("neural", other.kind))
        print(f"  neural {ours:.3f} s, {other.kind} {theirs:.3f} s, ratio {ours / theirs:.2f}", flush=True)


if __name__ == "__main__":
    {each.__name__: each for each in (architectures, bikes, four, timing, data)}[sys.argv[1]]()
