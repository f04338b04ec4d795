"""The experiments of Hirt and Dellaportas on state space models.

python benchmarks/vsmc_paper.py bias | regularisation | contours | rates | pound FILE

FILE has the columns date and return_pct: the pound against the dollar, 1981 to 1985 (Harvey, Ruiz and Shephard).
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from engines.analyses.forecast.filters import parameter_draws
from engines.analyses.forecast.forecasting import Forecast
from engines.analyses.forecast.scores import predictive_scores
from explorer import Study
from tests.support import make_study, with_method

POUND = """
data = { file = "returns.csv", time = "day" }
prior = { kind = "volatility", states = ["x"], level = "mu", persistence = "2*half - 1", sigma = "sqrt(variance)" }
likelihood = { kind = "returns", columns = ["return"] }
[parameters]
mu = { start = 0, prior = "Normal(0, sqrt(10))" }
half = { start = 0.95, prior = "Beta(20, 1.5)" }
variance = { start = 0.05, prior = "InverseGamma(2.5, 0.025)" }
"""


def fit(study):
    return study.run().finish().result


def bias(sets=30):
    study = Study.example("particle_bias")
    study.variations, study.parameters["lambda"].range = None, [-np.inf, np.inf]
    methods = {"kalman": with_method(study, kind="kalman", paths=0)}
    for family in ("em", "mean-field"):
        for particles in (1, 10, 100):
            settings = study.to_dict()["method"] | {"family": family, "particles": particles}
            methods[f"{family}, {particles}"] = with_method(study, **settings)
    for name, each in methods.items():
        results = [fit(each) for each.seed in range(sets)]
        found = np.array([[one["parameters"]["estimate"].item(), one.attrs["log_evidence"]] for one in results])
        error = found[:, 0].std(ddof=1) / sets**0.5
        print(
            f"{name}: lambda {found[:, 0].mean():.3f} ± {error:.3f}, log evidence {found[:, 1].mean():.2f}", flush=True
        )


def regularisation():
    found = fit(Study.example("regularisation"))["variations"]
    for key in ("training", "held_out"):
        for family in found["variation"].values:
            values = found[key].sel(variation=family).values
            print(f"{key}, {family}: last {values[-1]:.1f}, best {np.nanmax(values):.1f}")


def contours():
    found = fit(Study.example("explaining_away"))["contours"]
    ours, exact = (
        np.exp(found[key]) / np.exp(found[key]).sum(["first", "second"]) for key in ("log_variational", "log_joint")
    )
    print("L1 distance at each time:", np.abs(ours - exact).sum(["first", "second"]).values.round(3))


def rates(repeats=5):
    study = Study.example("exchange_rates")
    study.forecast = None
    for study.method.family in ("em", "mean-field"):
        end = study.run().finish()
        print(f"{study.method.family}: {end.status}, bound {end.summary.log_evidence:.1f}, {end.seconds:.0f} s")
        for draws, particles in ((4, 50), (20, 100)):
            settings = replace(Forecast(), draws=draws, particles=particles)
            values = parameter_draws(end.problem, end.summary, draws)
            groups = (predictive_scores(end.problem, values, settings, 2 * seed).groups for seed in range(repeats))
            means = np.array([each["forecast/scores"]["mean"].values for each in groups])
            mean, sd = means.mean(axis=0).round(2), means.std(axis=0, ddof=1).round(2)
            print(f"  S, K = {draws}, {particles}: {mean}, sd {sd}", flush=True)


def pound(path):
    returns = pd.read_csv(path)["return_pct"]
    study = make_study(POUND, returns={"day": returns.index, "return": returns - returns.mean()})
    for method in ({"kind": "nuts"}, {"kind": "vsmc"}, {"kind": "vsmc", "family": "full-rank"}):
        result = fit(with_method(study, **method))
        draws = result["posterior"]
        found = 2 * draws["half"] - 1, np.sqrt(draws["variance"]), np.exp(draws["mu"] / 2)
        print(
            *method.values(),
            result.attrs["status"],
            *(f"{each.mean():.4f} ± {each.std():.4f}" for each in found),
            flush=True,
        )
    print("published: persistence 0.978, volatility of volatility 0.158, exp(mu/2) 0.647")


if __name__ == "__main__":
    {each.__name__: each for each in (bias, regularisation, contours, rates, pound)}[sys.argv[1]](*sys.argv[2:])
