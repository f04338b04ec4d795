"""The smoothed means and sds of a damped oscillator, from 100,000 measurements of one of its two states."""

import numpy as np
import scipy.linalg
import scipy.signal

STEPS, STEP, NOISE = 100_000, 0.1, 0.5
DRIFT, DIFFUSION = np.array([[0, 1], [-1, -0.3]]), np.diag([0.2**2, 0.7**2])
SHOWN = slice(None, None, 10_000)


def measurements():
    generator = np.random.default_rng(0)
    path = scipy.signal.lfilter([0.03], [1, -1.96, 0.97], generator.normal(size=STEPS))
    return path + NOISE * generator.normal(size=STEPS)


def study():
    from explorer import Study

    prior = {"kind": "equations", "drift": {"x": "v", "v": "-x - damping*v"}, "noise": {"x": "0.2", "v": "0.7"}}
    prior["initial"] = {state: {"mean": 0, "sd": 1} for state in "xv"}
    likelihood = {"kind": "gaussian", "column": "y", "mean": "x", "sd": "tau"}
    document = {"prior": prior, "parameters": {"damping": 0.3, "tau": NOISE}, "likelihood": likelihood}
    made = Study.from_dict(document | {"method": {"kind": "kalman", "paths": 0}})
    made.set_data({"time": STEP * np.arange(STEPS), "y": measurements()})
    return made


def ours():
    from explorer import fit

    made = study()

    def call(seed):
        path = fit(made)["path"]
        return [path[name].values[SHOWN].copy() for name in ("mean", "sd")]

    yield call


def peer():
    from statsmodels.tsa.statespace import kalman_smoother

    block = scipy.linalg.expm(np.block([[-DRIFT, DIFFUSION], [np.zeros((2, 2)), DRIFT.T]]) * STEP)
    matrices = {"transition": block[2:, 2:].T, "state_cov": block[2:, 2:].T @ block[:2, 2:], "selection": np.eye(2)}
    smoother = kalman_smoother.KalmanSmoother(1, 2, design=[[1, 0]], obs_cov=[[NOISE**2]], **matrices)
    smoother.bind(measurements())
    smoother.initialize_known(np.zeros(2), np.eye(2))

    def call(seed):
        found = smoother.smooth(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)
        return [found.smoothed_state.T[SHOWN].copy(), np.sqrt(np.diagonal(found.smoothed_state_cov)[SHOWN])]

    yield call


def judge(ours, peer):
    return {"largest_difference": float(np.abs(np.subtract(ours[0], peer[0])).max())}
