"""The experiments of Subramani's thesis, and the lynx and hare pelts.

python benchmarks/particle_thesis.py [scores] [bridge] [brownian] [additive] [multiplicative] [resolutions] [pelts]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from explorer import Study, fit
from explorer.samples import study_files
from tests.engines.methods.test_particle import log_evidences
from tests.support import set_values, with_method

PUBLISHED = {"alpha": 0.547, "beta": 0.0277, "gamma": 0.800, "delta": 0.0241}


def scores():
    found = fit(Study.example("gradient_bias"))["scores"].to_dataset()
    for name in ("score", "hessian"):
        error = found[name].std("trial", ddof=1) / np.sqrt(found.sizes["trial"])
        distance = np.abs(found[name].mean("trial") - found[f"exact_{name}"]) / error
        largest = distance.max([each for each in distance.dims if each != "estimator"])
        print(f"{name}: largest error, in standard errors:", largest.to_series().round(1).to_dict())


def bridge():
    study, tau = Study.example("gradient_bias"), 0.6 * np.sqrt(0.5) / 10
    study.simulate.parameters = {"mu": 0.5, "sigma": 0.6, "tau": tau}
    for proposal in ("bootstrap", "bridge"):
        found = log_evidences(set_values(study, tau=tau), proposal=proposal, resolution=4, score_particles=300)
        print(f"{proposal}: variance of the log likelihood {found.var():.2g}")


def brownian():
    study = Study.example("brownian_drift")
    ours, exact = (fit(each)["parameters"] for each in (study, with_method(study, kind="kalman")))
    print("mode less exact, in sd:", ((ours["estimate"] - exact["estimate"]) / exact["sd"]).values.round(2))
    print("sd over exact:", (ours["sd"] / exact["sd"]).values.round(2))


def recovery(example, sets=10):
    """Every rate starts 30% off, in a direction that is drawn anew for each data set."""
    study, estimates, sds = Study.example(example), [], []
    truth = {name: study.simulate.parameters[name] for name, each in study.parameters.items() if each.learn}
    for seed in range(sets):
        study.seed, signs = seed, np.random.default_rng(seed).choice([-1, 1], len(truth))
        set_values(
            study, **{name: value * (1 + 0.3 * sign) for (name, value), sign in zip(truth.items(), signs, strict=True)}
        )
        result = fit(study)
        estimates.append(result["parameters"]["estimate"].values)
        sds.append(result["parameters"]["sd"].values)
        errors = (estimates[-1] - list(truth.values())) / sds[-1]
        print(f"{example} {seed}: {result.attrs['status']}, errors in sd {errors.round(1)}", flush=True)
    is_near = np.abs(np.array(estimates) - list(truth.values())) < 3 * np.array(sds)
    inside = np.all(is_near & np.isfinite(sds), axis=1).sum()
    ratios = np.mean(sds, axis=0) / np.std(estimates, axis=0, ddof=1)
    print(f"{example}: all within 3 sd in {inside} of {sets}; reported sd over spread {ratios.round(2)}")


def resolutions():
    found = fit(Study.example("lotka_volterra_resolutions"))["variations"]
    print(found["estimate"].to_pandas().round(3), found["sd"].to_pandas().round(3), sep="\n")


def pelts():
    result = fit(Study.load(study_files()["lynx_hare"], "particle"))
    table = result["parameters"].to_dataset()[["estimate", "sd"]].to_dataframe()
    print(result.attrs["status"], table.assign(published=table.index.map(PUBLISHED)).round(4), sep="\n")


EXPERIMENTS = {each.__name__: each for each in (scores, bridge, brownian, resolutions, pelts)} | {
    "additive": lambda: recovery("lotka_volterra"),
    "multiplicative": lambda: recovery("lotka_volterra_multiplicative"),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name]()
