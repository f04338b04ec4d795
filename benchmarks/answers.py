"""How well forecast intervals cover, and how the cost of what follows a fit grows with the rows.

python benchmarks/answers.py coverage [SETS]
python benchmarks/answers.py growth

Each data set is a random walk whose two parameters are drawn from their priors, seen with Gaussian noise (`kalman`) or
through counts (`ep`). It is simulated here, without the engines. The parameters are integrated out.
"""

import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import explorer

ROWS, HELD_OUT = 24, 4
LIKELIHOODS = {
    "kalman": {"kind": "gaussian", "column": "y", "mean": "x", "sd": "tau"},
    "ep": {"kind": "poisson", "column": "y", "rate": "20*tau*exp(x)"},
}


def simulated(kind, rows, generator, sigma, tau):
    """The study of one data set, and its values."""
    path = 0.3 * generator.normal() + sigma * np.concatenate([[0], generator.normal(size=rows - 1).cumsum()])
    values = generator.normal(path, tau) if kind == "kalman" else generator.poisson(20 * tau * np.exp(path))
    document = {
        "prior": {"kind": "brownian", "sigma": "sigma", "initial": {"x": {"mean": 0, "sd": 0.3}}},
        "parameters": {
            "sigma": {"start": 0.3, "prior": "LogNormal(-2, 0.5)"},
            "tau": {"start": 1, "prior": "LogNormal(0, 0.5)"},
        },
        "likelihood": LIKELIHOODS[kind],
        "method": {"kind": kind, "parameters": "integrated"},
        "forecast": {"held_out": rows - HELD_OUT - 1, "ahead": 0},
    }
    return document, values


def fitted(document, values):
    study = explorer.Study.from_dict(document)
    study.set_data({"time": np.arange(len(values), dtype=float), "y": values})
    return explorer.fit(study)


def coverage(sets=300):
    print("| method | 90% interval, 1 row ahead | 4 rows ahead |\n|---|---|---|")
    for kind in LIKELIHOODS:
        generator, is_inside = np.random.default_rng(0), []
        for _ in range(int(sets)):
            document, values = simulated(kind, ROWS, generator, *generator.lognormal([-2, 0], 0.5))
            rows = [ROWS - HELD_OUT, ROWS - 1]
            quantiles = fitted(document, values)["forecast/measurements"]["quantiles"]
            low, high = quantiles.sel(column="y", quantile=[0.05, 0.95], time=rows).values.T
            is_inside.append((low <= values[rows]) & (values[rows] <= high))
        cells = [f"{share:.1%} ± {np.sqrt(share * (1 - share) / int(sets)):.1%}" for share in np.mean(is_inside, 0)]
        print(f"| `{kind}` | {' | '.join(cells)} |", flush=True)


def cost(kind, rows):
    """Print the seconds of a warm fit with its residuals and forecast, and the process's peak memory in MB."""
    document, values = simulated(kind, int(rows), np.random.default_rng(0), 0.03, 1.0)
    document |= {"residuals": {}, "forecast": {"horizon": 20}}
    fitted(document, values)
    began = time.process_time()
    fitted(document, values)
    print(time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def growth():
    print("| method | 300 rows | 3,000 rows |\n|---|---|---|")
    for kind in LIKELIHOODS:
        runs = [subprocess.check_output([sys.executable, __file__, "cost", kind, str(rows)]) for rows in (300, 3000)]
        cells = ["{:.1f} s, {:.0f} MB".format(*map(float, each.split())) for each in runs]
        print(f"| `{kind}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", explorer.FitWarning)
    {"coverage": coverage, "growth": growth, "cost": cost}[sys.argv[1]](*sys.argv[2:])
