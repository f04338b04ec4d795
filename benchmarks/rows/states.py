"""The first fit, compiling included, of a chain of 10 linear states with a rate each, from 200 rows."""

import numpy as np
import scipy.linalg

FIRST_CALL_ONLY = True
MOST_SECONDS = 12.8
STATES, ROWS, STEP, COUPLING, NOISE = 10, 200, 0.5, 0.5, 0.3


def transition(rates):
    """The exact transition matrix over one step, and its noise's covariance."""
    size = len(rates)
    drift = COUPLING * np.eye(size, k=-1) - np.diag(rates)
    block = scipy.linalg.expm(np.block([[-drift, np.eye(size)], [np.zeros((size, size)), drift.T]]) * STEP)
    return block[size:, size:].T, block[size:, size:].T @ block[:size, size:]


def measurements(states):
    generator = np.random.default_rng(0)
    matrix, covariance = transition(np.linspace(0.5, 1.5, states))
    path = [generator.normal(size=states)]
    for noise in generator.multivariate_normal(np.zeros(states), covariance, ROWS - 1):
        path.append(matrix @ path[-1] + noise)
    return np.array(path) + NOISE * generator.normal(size=(ROWS, states))


def study(states=STATES, **method):
    from explorer import Study

    drift = {f"x{i}": f"-k{i}*x{i}" + (f" + {COUPLING}*x{i - 1}" if i else "") for i in range(states)}
    prior = {"kind": "equations", "drift": drift, "noise": dict.fromkeys(drift, "1")}
    prior["initial"] = {state: {"mean": 0, "sd": 1} for state in drift}
    document = {
        "prior": prior,
        "parameters": {f"k{i}": {"start": 1.0, "range": [0, np.inf]} for i in range(states)},
        "likelihood": [{"kind": "gaussian", "column": f"y{i}", "mean": f"x{i}", "sd": NOISE} for i in range(states)],
    }
    made = Study.from_dict(document | ({"method": method} if method else {}))
    columns = {f"y{i}": column for i, column in enumerate(measurements(states).T)}
    made.set_data({"time": STEP * np.arange(ROWS)} | columns)
    return made


def ours(states=STATES):
    from explorer import fit

    made, names = study(states), [f"k{i}" for i in range(states)]
    yield lambda seed: fit(made)["parameters"]["estimate"].sel(parameter=names).values


def peer():
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    class Chain(MLEModel):
        def update(self, params, **options):
            self["transition"], self["state_cov"] = transition(np.exp(super().update(params, **options)))

    model = Chain(measurements(STATES), STATES)
    model["design"], model["selection"], model["obs_cov"] = np.eye(STATES), np.eye(STATES), NOISE**2 * np.eye(STATES)
    model.initialize_known(np.zeros(STATES), np.eye(STATES))
    yield lambda seed: np.exp(model.fit(np.zeros(STATES), disp=False, return_params=True))


def judge(ours, peer):
    return {"largest_difference": float(np.abs(np.subtract(ours[0], peer[0])).max())}
