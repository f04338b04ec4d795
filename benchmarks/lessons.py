"""Run every step of the lessons in full, and test what each says that one will notice.

python benchmarks/lessons.py [NAME ...]
"""

import sys
import time

import numpy as np
import xarray as xr

from explorer.lessons import Lesson, titles
from explorer.session.point_edits import snapped


def at(result, name, times):
    return np.interp(times, result["path"]["time"], result["path"][name].values[:, 0])


def evidence(result):
    return result.attrs["log_evidence"]


def learned(result):
    return result["parameters"]["estimate"].item(), result["parameters"]["sd"].item()


def iterations(result):
    return result["trace"].sizes["iteration"]


def warnings(result):
    return len(result.attrs["warnings"])


def priors(first, stiff, loose, free, clicked):
    years, gap, data = np.arange(1871, 1971), np.arange(1919, 1941), first["observed_data"]
    misses = abs(data["volume"].values - at(first, "mean", data["time"])) / at(first, "sd", data["time"])

    def drop(result):
        return -np.diff(at(result, "mean", [1895, 1902])).item()

    def misfit(result):
        return np.std(data["volume"].values - at(result, "mean", data["time"]))

    rise = at(clicked, "mean", [1925, 1930, 1935]) - at(first, "mean", [1925, 1930, 1935])
    yield "bend of the mean in the gap", abs(np.diff(at(first, "mean", gap), 2)).max(), 0, 1e-6
    yield "year of the widest band", years[at(first, "sd", years).argmax()], 1928, 1931
    yield "share outside the inner band", np.mean(misses > 0.6745), 0.5, 1
    yield "stiff: sd over the first", np.max(at(stiff, "sd", years) / at(first, "sd", years)), 0, 0.5
    yield "stiff: drop over the first", drop(stiff) / drop(first), 0, 0.2
    yield "stiff: fall of the evidence", evidence(first) - evidence(stiff), 15, 17
    yield "loose: misfit over the first", misfit(loose) / misfit(first), 0, 0.4
    yield "loose: sd in the gap over the first", at(loose, "sd", 1930) / at(first, "sd", 1930), 4, np.inf
    yield "loose: fall of the evidence", evidence(first) - evidence(loose), 15, np.inf
    yield "learned sigma", learned(free)[0], 35, 45
    yield "its relative sd", learned(free)[1] / learned(free)[0], 0.25, 1
    yield "clicked: sd over the first", at(clicked, "sd", 1930) / at(first, "sd", 1930), 0, 0.9
    yield "clicked: least rise", rise.min(), 50, np.inf
    yield "clicked: share of the way", rise[1] / (1300 - at(first, "mean", 1930)), 0.1, 0.5


def ep(first, picked, exact, narrow):
    def density(result, kind):
        group = result["marginals"].to_dataset().sel(kind=kind).squeeze()
        return np.interp(np.linspace(-0.6, 0.6, 601), group["value"], group["density"])

    def flatness(values):
        return values[[250, 350]].mean() / values[300]  # At 0.1 from the centre.

    sd = at(first, "sd", [0, 0.28, 0.3333, 0.5, 0.6667])
    yield "sd before the gate over that at the start", sd[1] / sd[0], 0, 0.7
    yield "sd between the gates over that at them", sd[3] / sd[[2, 4]].max(), 1.5, np.inf
    yield "flatness of the Gaussian", flatness(density(picked, "Gaussian")), 0, 0.85
    yield "flatness of the corrected density", flatness(density(picked, "corrected")), 0.9, 1.1
    yield "flatness of the exact density", flatness(density(exact, "grid")), 0.9, 1.1
    yield "error of the evidence", abs(evidence(first) - evidence(exact)), 0.25, 0.35
    yield "narrow: sd at the gate", at(narrow, "sd", 0.3333), 0, 0.05
    yield "narrow: fall of the evidence", evidence(first) - evidence(narrow), 3.05, 3.15


def particles(wide, sharp, bridge, exact):
    lowest = [each["filter"]["ess"].min().item() for each in (wide, sharp, bridge)]
    yield "lowest ESS", lowest[0], 24, 100
    yield "highest ESS", wide["filter"]["ess"].max().item(), 199, 201
    yield "sharp: lowest ESS", lowest[1], 1, 3
    yield "sharp: has a warning", warnings(sharp), 1, np.inf
    yield "bridge: gain in the lowest ESS", lowest[2] / lowest[1], 3, np.inf
    yield "bridge: has no warning", warnings(bridge), 0, 0
    yield "bridge: share of the runs", iterations(bridge) / iterations(sharp), 0, 0.3
    yield "bridge: error of the evidence", abs(evidence(bridge) - evidence(exact)), 0, 0.1


def moments(natural, regular, exact):
    times = np.linspace(0, 12, 200)
    shift = (at(natural, "mean", times) - at(exact, "mean", times)) / at(exact, "sd", times)
    yield "mean at the start", at(natural, "mean", 0), -1.3, -0.7
    yield "highest mean", at(natural, "mean", times).max(), 0.7, 2
    yield "iterations", iterations(natural), 22, 38
    yield "regular: gap in the ELBO", abs(evidence(natural) - evidence(regular)), 0, 0.05
    yield "regular: times the iterations", iterations(regular) / iterations(natural), 10, np.inf
    yield "rms shift from the exact mean, in sd", np.sqrt(np.mean(shift**2)), 0, 0.1
    yield "ELBO over the evidence", evidence(natural) - evidence(exact), 1, np.inf


def vsmc(one, thirty, exact):
    yield "one: lambda", learned(one)[0], 0.825, 0.855
    yield "one: sd", learned(one)[1], 0, 0.03
    yield "one: has a warning", warnings(one), 1, np.inf
    yield "thirty: rise of the bound", evidence(thirty) - evidence(one), 10, np.inf
    yield "thirty: lambda", learned(thirty)[0], 0.875, 0.905
    yield "thirty: sd over that of one", learned(thirty)[1] / learned(one)[1], 1.3, np.inf
    yield "exact: lambda", learned(exact)[0], 0.875, 0.905
    yield "exact: sd", learned(exact)[1], 0.05, 0.07


def neural(paper, _, timed):
    for name in ("training_elbo", "held_out_elbo"):
        values = paper["trace"][name].dropna("iteration").values
        yield f"rise of {name}", values[-20:].mean() - values[:20].mean(), 1, np.inf
    yield "the first series is held out", paper["neural"]["held_out"].values[0], 1, 1
    yield "paper: error on held-out series", paper["exact"]["mean_error"].values[-1, -1], 0.3, 0.5
    yield "paper: has a warning", warnings(paper), 1, np.inf
    yield "timed: error", timed["exact"]["mean_error"].values[:, -1].max(), 0, 0.05
    yield "timed: rise of the ELBO", evidence(timed) - evidence(paper), 0, np.inf
    yield "timed: has no warning", warnings(timed), 0, 0


def results(lesson):
    """A density is found as on the page: at the node nearest to a click, which here falls some pixels short."""
    picked = None
    for number, step in enumerate(lesson.steps, 1):
        run, began = lesson.study(number).run(), time.process_time()
        snapshot = run.finish()
        print(f"{lesson.name}, step {number}: {snapshot.status} in {time.process_time() - began:.1f} CPU seconds")
        result = snapshot.result.copy()
        result.attrs["warnings"] = snapshot.warnings
        if step.time is not None:
            view = result["path"]["time"].values[[0, -1]]
            if picked is None:
                picked = snapped(step.time - 0.008 * np.ptp(view), result, view)
            result["marginals"] = xr.DataTree(run.marginals([picked]))
        yield result


if __name__ == "__main__":
    failures = 0
    for name in sys.argv[1:] or titles():
        for claim, figure, low, high in globals()[name](*results(Lesson.named(name))):
            failures += not (holds := low <= figure <= high)
            print(f"  {'holds' if holds else 'FAILS'}  {claim}: {figure:.4g}, within [{low:g}, {high:g}]", flush=True)
    sys.exit(failures > 0)
