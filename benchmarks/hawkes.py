"""Table 2 of Hirt and Dellaportas, on an order book.

python benchmarks/hawkes.py book FILE

FILE has the columns time_s and type, over [34200, 57600].
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from explorer import Study

POSITIVE = {"range": [0, np.inf]}


def book(path):
    path = Path(path).resolve()
    data = {"file": path.name, "kind": "events", "time": "time_s", "mark": "type", "window": [34200, 57600]}
    likelihood = {"kind": "hawkes", "baseline": "mu[]", "branching": "alpha[]", "decay": [0.1, 3, 100, 3000]}

    def fit(name, parameters, method, **more):
        document = {"data": data, "parameters": parameters, "likelihood": likelihood | more, "method": method}
        document["forecast"] = {"held_out": 34200 + 0.75 * 23400, "horizon": 10, "draws": 4}
        end = Study.from_dict(document, path.parent).run().finish()
        events, found = end.result["forecast/events"], end.result["parameters"]
        ours, naive = events["error_rate"], events["commonest_error_rate"]
        rates = f"{ours:.1%} wrong of {events.sizes['event']:,}, commonest {naive:.1%}"
        print(
            f"{name}: {rates}; {end.status}, {end.summary.log_evidence:.0f}, {end.seconds:.0f} s",
            *end.warnings,
            flush=True,
        )
        return {key: {"start": float(value)} for key, value in found["estimate"].to_series().items()}

    linear = fit("linear", {"mu": {"start": 0.1, **POSITIVE}, "alpha": {"start": 0.02, **POSITIVE}}, {})
    starts = {key: {"start": max(each["start"], 0.01)} for key, each in linear.items()}
    soft = fit("nonlinear", starts | {"nu": {"start": 0.05, **POSITIVE}}, {}, softplus="nu")
    priors = {
        key: each | {"prior": "LogNormal(-3, 2)" if key == "nu" else "Normal(0, 1)"} for key, each in soft.items()
    }
    priors["scatter"] = {"start": 0.01, "prior": "LogNormal(-4, 2)"}
    method = {"kind": "vsmc", "particles": 20, "runs": 16, "learning_rate": 0.02}
    fit("stochastic", priors, method, softplus="nu", jump_sd="scatter[]")


if __name__ == "__main__":
    {"book": book}[sys.argv[1]](*sys.argv[2:])
