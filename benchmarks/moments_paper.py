"""The experiments of Wildner and Koeppl, and how time and memory grow with the window.

python benchmarks/moments_paper.py [race] [assets] [cycles] [amortised] [scaling]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from engines.fitting.stepping import _advance
from explorer import Study, fit
from tests.support import REFERENCE, distances, with_method


def race(starts=10):
    settings = {"random_start": 0.5, "tolerance": 1e-3, "steps": 1200, "accuracy": 0, "check_paths": 0}
    study, traces = with_method(Study.load(REFERENCE / "double_well" / "study.toml"), kind="moments", **settings), {}
    for gradient in ("natural", "regular"):
        study.method.gradient, traces[gradient] = gradient, []
        for study.seed in range(starts):
            traces[gradient].append(study.run().finish().result["trace"]["objective"].values)
    best = max(each.max() for found in traces.values() for each in found)
    for gradient, found in traces.items():
        counts = [int(np.sum(each < best - 0.1)) + 1 for each in found]
        print(f"{gradient}: iterations to within 0.1 of the optimum {counts}, mean {np.mean(counts):.0f}")


def assets(sets=100):
    study, rows, converged = Study.example("assets"), [], 0
    study.data[0].window, study.simulate.times = [0, 360], list(range(7, 360, 7))
    study.method.steps, study.method.check_paths = 400, 0
    pairs = np.triu_indices(4, 1)
    for study.seed in range(sets):
        result = fit(study)
        noise, converged = result["noise"], converged + result.attrs["converged"]
        rows.append([*noise["size"].values, *noise["correlation"].values[pairs]])
    truth = [*noise["true_size"].values, *noise["true_correlation"].values[pairs]]
    print(f"{converged} of {sets} converged; sigma 1 to 4, then correlations 12, 13, 14, 23, 24, 34")
    for name, values in (("truth", truth), ("mean", np.mean(rows, axis=0)), ("sd", np.std(rows, axis=0))):
        print(name, np.round(values, 4).tolist())


def cycles(sets=5):
    study = Study.example("reaction_network")
    for study.seed in range(sets):
        ours, theirs = fit(study), fit(with_method(study, kind="particle", particles=20_000))
        found = "mean {:.3f} sd, sd {:.3f}".format(*distances(ours, theirs))
        print(f"set {study.seed}: {found}; {ours.attrs['status']}, particle {theirs.attrs['status']}", flush=True)


def amortised():
    study = Study.example("amortised")
    study.simulate.series, study.method.held_out = 1000, 100
    ours, exact = fit(study), fit(with_method(study, kind="kalman", paths=0, accuracy=0, steps=200))
    unseen = ours["path"]["series"].values[:100]
    print("100 unseen series against kalman: mean {:.3f} sd, sd {:.3f}".format(*distances(ours, exact, series=unseen)))


def scaling():
    for factor in (1, 10):
        study = with_method(
            Study.example("double_well_race"), kind="moments", steps=1600 * factor, accuracy=0, check_paths=0
        )
        study.data[0].window, study.simulate.points, study.variations = [0, 12 * factor], 48 * factor, None
        fit(study)
        run = study.run()
        end = run.finish()
        arguments = run._stepper._arguments(1)
        memory = _advance.prepare(*arguments).memory_analysis()
        megabytes = (memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes) / 1e6
        cost = f"{end.seconds:.1f} s, {1e3 * end.seconds / end.iteration:.0f} ms each, {megabytes:.1f} MB"
        print(f"window {12 * factor}: {end.status} in {end.iteration} iterations, {cost}")


EXPERIMENTS = {each.__name__: each for each in (race, assets, cycles, amortised, scaling)}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name]()
