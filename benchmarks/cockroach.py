"""Fit each trial of one neuron alone, and plot the learned parameters by odour (Cseke et al., figure 3).

    python benchmarks/cockroach.py SPIKES.csv [--neuron 1] [--out cockroach.html]

The file has the columns odor, neuron, trial and time_s, as in the data of Chaffiol and Pouzat (R package STAR):
trials of 15 s, with the odour on from 6.0 to 6.5 s. `c` is the push that the odour gives the log rate.
"""

import argparse
import tempfile
from pathlib import Path

import holoviews as hv
import pandas as pd
import scipy.stats

import explorer

STUDY = """
title = "Cockroach antennal lobe, trial by trial"
[data]
file = "spikes.csv"
kind = "events"
time = "time_s"
series = "recording"
group = "odor"
window = [0, 15]
[prior]
kind = "equations"
drift = { x = "c*step(t - 6)*step(6.5 - t) - a*x" }
noise = { x = 1 }
initial = { x = { mean = 0, sd = 0.5 } }
[parameters]
c = { start = 0 }
mu = { start = 2 }
a = { start = 2, prior = "LogNormal(0.7, 1)" }
[[likelihood]]
kind = "cox"
intensity = "exp(mu + x)"
[method]
kind = "ep"
per_series = true
em_steps = 5
paths = 0
accuracy = 0.05
# Asking for the densities there also puts nodes at the two jumps in the drift.
[marginals]
times = [6, 6.5]
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("spikes", type=Path)
    parser.add_argument("--neuron", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("cockroach.html"))
    options = parser.parse_args()
    spikes = pd.read_csv(options.spikes).query("neuron == @options.neuron")
    with tempfile.TemporaryDirectory() as folder:
        spikes.assign(recording=spikes["odor"] + " " + spikes["trial"].astype(str)).to_csv(Path(folder, "spikes.csv"))
        result = explorer.fit(explorer.Study.from_toml(STUDY, folder))
    estimates = result["parameters"]["estimate"]
    by_odour = estimates.to_pandas().groupby(estimates["group"].values)
    print(
        f"{estimates.sizes['series']} trials, {result.attrs['status']}",
        by_odour.agg(["mean", "std"]).round(2),
        sep="\n",
    )
    for name in estimates["parameter"].values:
        test = scipy.stats.kruskal(*(each[name] for _, each in by_odour))
        print(f"{name} by odour: p = {test.pvalue:.2g} (Kruskal-Wallis)")
    hv.save(explorer.plots.by_series(result), options.out, backend="bokeh", resources="inline")


if __name__ == "__main__":
    main()
