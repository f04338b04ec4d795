"""Learning four noises of monthly CO2 at Mauna Loa: a level, a slope and two harmonics, with default settings."""

import numpy as np

MONTH = 1 / 12
STARTS = {"tau": 0.2, "level_sd": 0.5, "slope_sd": 0.1, "season_sd": 0.03}


def measurements():
    """Monthly means of statsmodels' weekly series, which is in the public domain. A few months are missing."""
    from statsmodels.datasets import co2

    return co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()


def study(starts=STARTS, initial_sd=5, **method):
    from explorer import Study

    drift = {"level": "slope", "slope": "0", "c1": "2*pi*s1", "s1": "-2*pi*c1", "c2": "4*pi*s2", "s2": "-4*pi*c2"}
    noise = dict.fromkeys(drift, "season_sd") | {"level": "level_sd", "slope": "slope_sd"}
    initial = {state: {"mean": 315 if state == "level" else 0, "sd": initial_sd} for state in drift}
    document = {
        "prior": {"kind": "equations", "drift": drift, "noise": noise, "initial": initial},
        "parameters": {name: {"start": start, "range": [0, np.inf]} for name, start in starts.items()},
        "likelihood": {"kind": "gaussian", "column": "co2", "mean": "level + c1 + c2", "sd": "tau"},
    }
    made, values = Study.from_dict(document | ({"method": method} if method else {})), measurements()
    made.set_data({"time": MONTH * np.arange(len(values)), "co2": values})
    return made


def ours():
    from explorer import fit

    made = study()

    def call(seed):
        learned = fit(made)["parameters"].to_dataset().sel(parameter=list(STARTS))
        return [learned["estimate"].values, learned["sd"].values]

    yield call


def peer():
    from statsmodels.tsa.api import UnobservedComponents

    values = measurements()

    def call(seed):
        model = UnobservedComponents(values, "local linear trend", freq_seasonal=[{"period": 12, "harmonics": 2}])
        return np.sqrt(model.fit(disp=False).params / [1, MONTH, MONTH**3, MONTH])  # From months to years.

    yield call


def judge(ours, peer):
    """The peer's model is in discrete time and has a diffuse start, so the two agree closely but not exactly."""
    estimate, sd = np.array(ours[0])
    return {"largest_difference_in_sds": float(np.abs((estimate - peer[0]) / sd).max())}
