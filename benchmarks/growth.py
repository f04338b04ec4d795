"""How each method's time and memory grow with ten times the observations, events, particles or series.

python benchmarks/growth.py [METHOD ...]

Time is the median of warm fits, or of each iteration where a method runs until its Monte Carlo error is small. Memory
is what the compiler says that a chunk of steps takes. Ten times the observations or events are in a window ten times
as long, on ten times the steps, which are not refined unless the row says so.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from engines.fitting import stepping
from explorer import Study

PRIOR = {"kind": "equations", "drift": {"x": "-x"}, "noise": {"x": "1"}, "initial": {"x": {"mean": 0, "sd": 0.7}}}
LIKELIHOODS = {
    "observations": {"kind": "gaussian", "column": "y", "mean": "x", "sd": 0.5},
    "events": {"kind": "cox", "intensity": "10*exp(x)"},
}
SHORT = {"training_steps": 20, "simulated": 0, "batch": 2}
POWER_LAW = {"kernel": "power"}
ROWS = [
    *(("kalman", what, {}) for what in ("observations", "series")),
    *(("ep", what, {}) for what in ("events", "series")),
    *(("laplace", what, {}) for what in ("events", "series")),
    *(("grid", what, {}) for what in ("events", "series")),
    *(("moments", what, {}) for what in ("events", "series")),
    *(("particle", what, {"iterations": 8}) for what in ("events", "series", "particles")),
    *(("vsmc", what, {"iterations": 20}) for what in ("events", "series", "particles")),
    *(("neural", what, SHORT) for what in ("events", "series")),
    ("neural", "series", {"simulated": 0}),
    *((kind, what, {"iterations": 10}) for kind in ("slice", "nuts") for what in ("events", "series")),
    *(("mle", what, {}) for what in ("events", "series")),
    ("mle", "events", POWER_LAW),
    *((kind, "events", {"accuracy": 0.005}) for kind in ("ep", "grid", "moments")),
]


def etas(factor):
    """Events drawn from the ETAS model, about 2,000 times `factor`, to be fitted from other values."""
    truth = {"mu": 1, "K": 0.02, "alpha": 1, "c": 0.01, "p": 1.3}
    starts = {"mu": 2, "K": 0.01, "alpha": 0.5, "c": 0.03, "p": 1.1}
    likelihood = {"kind": "hawkes", "kernel": "power", "baseline": "mu", "offset": "c", "exponent": "p"}
    made = Study.from_dict(
        {
            "likelihood": likelihood | {"productivity": "K*exp(alpha*magnitude)"},
            "parameters": {name: {"start": start, "range": [0, np.inf]} for name, start in starts.items()},
            "simulate": {"parameters": truth},
        }
    )
    donors = {"time": np.arange(1000.0), "magnitude": np.random.default_rng(0).exponential(1 / 2.3, 1000)}
    made.set_data(donors, kind="events", window=[0, 1000 * factor])
    return made


def study(kind, what, factor, settings):
    if settings is POWER_LAW:
        return etas(factor)
    length, series = 10 * factor ** (what in LIKELIHOODS), factor ** (what == "series")
    generator, rows = np.random.default_rng(0), 10 * length * (100 if kind == "mle" else 1)
    data = {"time": generator.uniform(0, length, rows * series), "trial": np.repeat(np.arange(series), rows)}
    document = {"prior": PRIOR, "likelihood": LIKELIHOODS["observations" if kind == "kalman" else "events"]}
    if kind == "mle":
        document = {"likelihood": {"kind": "hawkes", "baseline": "mu", "branching": "alpha", "decay": 300}}
        document["parameters"] = {"mu": {"start": 500, "range": [0, np.inf]}, "alpha": {"start": 0.3, "range": [0, 1]}}
        delays = generator.exponential(1 / 300, rows * series // 2)
        data["time"][::2] = np.minimum(data["time"][1::2] + delays, length)
    made = Study.from_dict(document | {"method": {"kind": kind, **settings}})
    keys = {"kind": "measurements" if kind == "kalman" else "events", "series": "trial", "window": [0, length]}
    made.set_data(data | {"y": generator.normal(size=rows * series)} if kind == "kalman" else data, **keys)
    if "accuracy" in made.method.param:
        made.method.accuracy = settings.get("accuracy", 0)
    if what == "particles":
        made.method.particles = factor * (made.method.particles or 2000)
    if "steps" in made.method.param:
        made.method.steps = 20 * length
    return made


def measure(made):
    times = []
    while len(times) < 2 or (len(times) < 8 and sum(times[1:]) < 10):
        began, run = time.perf_counter(), made.run()
        end = run.finish()
        times.append(time.perf_counter() - began)
    seconds = np.median(times[1:])
    needs = stepping._advance.prepare(*run._stepper._arguments(1)).memory_analysis()
    size = needs.argument_size_in_bytes + needs.output_size_in_bytes + needs.temp_size_in_bytes
    return np.array(
        [seconds / (end.iteration if end.method.kind in ("particle", "vsmc", "slice", "nuts") else 1), size]
    )


def main(kinds):
    print("| method | ten times the | time | memory |\n|---|---|---|---|")
    for kind, what, settings in ROWS:
        if not kinds or kind in kinds:
            small, large = (measure(study(kind, what, factor, settings)) for factor in (1, 10))
            name = f"`{kind}`"
            if "accuracy" in settings:
                name += ", refined"
            if settings is POWER_LAW:
                name += ", power law"
            if settings is SHORT:
                name += ", 20 steps"
            print(f"| {name} | {what} | {' | '.join(f'{each:.1f}' for each in large / small)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
