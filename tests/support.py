"""What several test files need. Tests that share a model share its compiled code, so they vary data and values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.stats

from explorer import Study

REFERENCE = Path(__file__).parent / "reference"
# Examples with every kind of mark between them. Each preview is compiled, so the others are left to `make gallery`.
VARIED = ["bikes", "coal", "counts", "double_well", "nile", "ridgecrest", "ridgecrest_hawkes", "soft_box", "trials"]


def make_study(text, **tables):
    """A study whose files `<name>.csv` are the given columns."""
    study = Study.from_toml(text)
    for name, columns in tables.items():
        study.files.uploads[f"{name}.csv"] = pd.DataFrame(columns).to_csv(index=False).encode()
    return study


def set_values(study, **values):
    for name, value in values.items():
        study.parameters[name].start = value
    return study


def with_method(study, **method):
    """A copy of a study, with these keys for its method."""
    copy = Study.from_dict(study.to_dict() | {"method": method})
    copy.files = study.files
    return copy


def distances(result, reference, **selection):
    """The rms distance over time between two results' means, in the second's sd, and between their sds."""
    time = np.linspace(*result["path"]["time"].values[[0, -1]], 401)[1:]
    ours, theirs = (
        each["path"].to_dataset()[["mean", "sd"]].sel(selection).interp(time=time) for each in (result, reference)
    )
    return rms((ours["mean"] - theirs["mean"]) / theirs["sd"]), rms(ours["sd"] / theirs["sd"] - 1)


def run(study):
    snapshot = study.run().finish()
    assert snapshot.status == "converged", (snapshot.failure, snapshot.warnings)
    return snapshot.result


def reference_errors(case, method):
    """The rms error of the mean in exact sd, that of the sd, and the error of the log evidence."""
    result = run(Study.load(REFERENCE / case / "study.toml", method))
    return errors_of(result, case)


def errors_of(result, case):
    exact = pd.read_csv(REFERENCE / case / "exact.csv")
    path = result["path"].to_dataset().sel(state="x")
    mean, sd = (np.interp(exact["time"], path["time"], path[name]) for name in ("mean", "sd"))
    evidence = json.loads((REFERENCE / case / "exact.json").read_text())["log_evidence"]
    return (
        rms((mean - exact["mean"]) / exact["sd"]),
        rms(sd / exact["sd"] - 1),
        abs(result.attrs.get("log_evidence", np.nan) - evidence),
    )


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def van_loan(matrix, offset, diffusion, step):
    """The transition of a linear SDE, from block exponentials."""
    size = len(matrix)
    block = scipy.linalg.expm(np.block([[-matrix, diffusion], [np.zeros((size, size)), matrix.T]]) * step)
    affine = scipy.linalg.expm(np.block([[matrix, offset[:, None]], [np.zeros((1, size + 1))]]) * step)
    return affine[:size, :size], affine[:size, size], block[size:, size:].T @ block[:size, size:]


def dense_prior(matrix, offset, diffusion, mean, covariance, times):
    """The joint Gaussian of the states at sorted `times`, counted from the start."""
    size, count = len(mean), len(times)
    means, joint = np.zeros((count, size)), np.zeros((count, size, count, size))
    for index, step in enumerate(np.diff(times, prepend=0)):
        gain, shift, noise = van_loan(matrix, offset, diffusion, step)
        means[index] = mean = gain @ mean + shift
        joint[index, :, index] = covariance = gain @ covariance @ gain.T + noise
        joint[index, :, :index] = np.tensordot(gain, joint[index - 1, :, :index], 1)
        joint[:index, :, index] = joint[index, :, :index].transpose(1, 2, 0)
    return means.ravel(), joint.reshape(count * size, -1)


def condition(mean, covariance, design, values, noise):
    """The posterior mean and sd, and the log evidence, given `values = design @ x + noise`, of which some are NaN."""
    seen = ~np.isnan(values)
    if not seen.any():
        return mean, np.sqrt(np.diag(covariance)), 0.0
    design, values = design[seen], values[seen]
    spread = design @ covariance @ design.T + np.diag(np.broadcast_to(noise, seen.shape)[seen] ** 2)
    gain = np.linalg.solve(spread, design @ covariance).T
    variance = np.diag(covariance - gain @ design @ covariance)
    evidence = scipy.stats.multivariate_normal(design @ mean, spread).logpdf(values)
    return mean + gain @ (values - design @ mean), np.sqrt(np.maximum(variance, 0)), evidence
