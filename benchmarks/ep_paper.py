"""The simulated experiments of Cseke, Opper and Sanguinetti: the soft box (3.1) and the coupled Cox processes (3.2).

python benchmarks/ep_paper.py [box] [nuts] [coverage]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from explorer import Study, fit
from tests.support import REFERENCE, distances


def box():
    case = REFERENCE / "soft_box"
    study = Study.from_dict(Study.load(case / "study.toml").to_dict() | {"marginals": {"times": [0.3351]}})
    found = fit(study)["marginals"].to_dataset().sel(time=0.3351, state="x")
    value, exact = pd.read_csv(case / "density_at_0.3351.csv").to_numpy().T
    for kind in found["kind"].values:
        density = np.interp(value, found["value"], found["density"].sel(kind=kind), 0, 0)
        print(f"soft box, L1 distance of the {kind} density: {np.trapezoid(np.abs(density - exact), value):.3f}")


def nuts():
    study = Study.example("coupled_cox")
    ours, theirs = fit(study), fit(Study.from_dict(study.to_dict() | {"method": {"kind": "nuts"}}))
    found = "mean {:.3f} sd, sd {:.3f}".format(*distances(ours, theirs))
    print(
        f"coupled Cox, {ours['observed_data'].sizes['row']} events, ep against nuts ({theirs.attrs['status']}): {found}"
    )


def coverage(simulations=100):
    study, time, shares = Study.example("coupled_cox"), np.linspace(0, 1, 201), []
    study.method.paths = 0
    for seed in range(simulations):
        study.seed = seed
        result = fit(study)
        low, high = (result["path"]["quantiles"].sel(quantile=level).interp(time=time).values for level in (0.05, 0.95))
        truth = result["truth"]["path"].interp(time=time).values
        shares.append(np.mean((low <= truth) & (truth <= high)))
    error = np.std(shares) / np.sqrt(simulations)
    print(f"coupled Cox, 90% bands over {simulations} simulations cover {np.mean(shares):.1%} ± {error:.1%}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["box", "nuts", "coverage"]:
        {"box": box, "nuts": nuts, "coverage": coverage}[name]()
