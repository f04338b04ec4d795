"""A whole fit of an ODE with random effects: 12 subjects take one dose, and each has 11 measurements of it.

Absorption and clearance vary between subjects, and six parameters are learned. The peer is the Gauss-Newton form of
Laplace's method, written for this model alone with its closed-form solution and SciPy's BFGS. It gives no bands.
"""

import numpy as np
import scipy.optimize

MOST_SECONDS = 0.5
SUBJECTS, DOSE = 12, 4.5
HOURS = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
STARTS = {"ke": 0.1, "ka": 1.0, "clearance": 0.05, "ka_spread": 0.3, "clearance_spread": 0.3, "tau": 1.0}
TRUTH = np.array([0.085, 1.6, 0.04, 0.6, 0.17, 0.7])


def concentrations(values, scores):
    """Over subjects and hours, given each subject's two standard normal `scores`."""
    ke, (ka, clearance) = values[0], (values[1:3] * np.exp(values[3:5] * scores)).T[..., None]
    return DOSE * ke * ka / (clearance * (ka - ke)) * (np.exp(-ke * HOURS) - np.exp(-ka * HOURS))


def measurements(subjects):
    generator = np.random.default_rng(0)
    exact = concentrations(TRUTH, generator.normal(size=(subjects, 2)))
    return exact + TRUTH[-1] * generator.normal(size=exact.shape)


def study(subjects=SUBJECTS):
    from explorer import Study

    drift = {"gut": "-ka*gut", "blood": "ka*gut*ke/clearance - ke*blood"}
    prior = {"kind": "equations", "drift": drift, "noise": dict.fromkeys(drift, 0)}
    prior["initial"] = {"gut": {"mean": DOSE, "sd": 0}, "blood": {"mean": 0, "sd": 0}}
    parameters = {name: {"start": start, "range": [0, np.inf]} for name, start in STARTS.items()}
    for name in ("ka", "clearance"):
        parameters[name]["spread"] = f"{name}_spread"
    likelihood = {"kind": "gaussian", "column": "y", "mean": "blood", "sd": "tau"}
    made = Study.from_dict({"prior": prior, "parameters": parameters, "likelihood": [likelihood]})
    columns = {"time": np.tile(HOURS, subjects), "subject": np.repeat(np.arange(subjects), len(HOURS))}
    made.set_data(columns | {"y": measurements(subjects).ravel()}, series="subject")
    return made


def ours(subjects=SUBJECTS):
    from explorer import fit

    made = study(subjects)
    yield lambda seed: fit(made)["parameters"]["estimate"].sel(parameter=list(STARTS)).values


def peer():
    data = measurements(SUBJECTS)

    def cost(point):
        """Minus the log evidence, less a constant, by Gauss-Newton steps on all the subjects at once."""
        values, scores = np.exp(point), np.zeros((SUBJECTS, 2))
        for _ in range(25):
            nudged = np.stack([concentrations(values, scores + 1e-20j * axis) for axis in np.eye(2)], axis=1)
            residuals, slopes = (data - nudged[:, 0].real) / values[-1], 1e20 * nudged.imag / values[-1]
            curvature = np.eye(2) + slopes @ slopes.mT
            scores += np.clip(np.linalg.solve(curvature, slopes @ residuals[..., None] - scores[..., None]), -1, 1)[
                ..., 0
            ]
        squares = np.sum(residuals**2) + np.sum(scores**2)
        return (squares + np.linalg.slogdet(curvature)[1].sum()) / 2 + data.size * point[-1]

    yield lambda seed: np.exp(scipy.optimize.minimize(cost, np.log(list(STARTS.values())), tol=1e-4).x)


def judge(ours, peer):
    return {"largest_relative_difference": float(np.abs(np.divide(ours[0], peer[0]) - 1).max())}
