"""The whole fit of a Hawkes process with 4 types and 3 fixed decays to 200,000 events, from one start."""

import numpy as np
import scipy.optimize

TYPES, DECAYS, END = list("abcd"), np.array([0.2, 2.0, 20.0]), 38_000.0
START = {"mu": 1.0, "alpha": 0.02}


def events():
    """Generation by generation."""
    generator = np.random.default_rng(0)
    branching, counts = generator.uniform(0.02, 0.08, (4, 4, 3)), generator.poisson(0.5 * END, 4)
    found = [(generator.uniform(0, END, counts.sum()), np.repeat(np.arange(4), counts))]
    while len(found[-1][0]):
        born = generator.poisson(branching.transpose(1, 0, 2)[found[-1][1]])
        parent, kind, decay = (np.repeat(each, born[born > 0]) for each in np.nonzero(born))
        time = found[-1][0][parent] + generator.exponential(1 / DECAYS[decay])
        found.append((time[time < END], kind[time < END]))
    time, kind = map(np.concatenate, zip(*found, strict=True))
    return np.sort(time), kind[np.argsort(time)]


def study():
    from explorer import Study

    likelihood = {"kind": "hawkes", "types": TYPES, "baseline": "mu[]", "branching": "alpha[]", "decay": list(DECAYS)}
    parameters = {name: {"start": start, "range": [0, np.inf]} for name, start in START.items()}
    made, (time, kind) = Study.from_dict({"parameters": parameters, "likelihood": likelihood}), events()
    made.set_data(
        {"time": time, "type": np.array(TYPES)[kind]}, kind="events", mark="type", series=None, window=[0, END]
    )
    return made


def ours():
    from explorer import fit

    made = study()
    yield lambda seed: fit(made)["parameters"]["estimate"].values


def peer():
    from tick.hawkes import ModelHawkesSumExpKernLogLik

    time, kind = events()
    by_type, start = [time[kind == each] for each in range(4)], np.repeat(list(START.values()), [4, 48])

    def call(seed):
        model = ModelHawkesSumExpKernLogLik(DECAYS).fit(by_type, end_times=END)
        options = {"method": "L-BFGS-B", "bounds": [(1e-9, None)] * 52, "options": {"ftol": 1e-13, "gtol": 1e-8}}
        return scipy.optimize.minimize(model.loss, start, jac=model.grad, **options).x

    yield call


def judge(ours, peer):
    return {"largest_difference": float(np.abs(np.subtract(ours[0], peer[0])).max())}
