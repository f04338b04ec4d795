"""The example `lynx_hare` under `auto`, with its search and its test. The peer is the same study under `particle`."""

import numpy as np


def _fits(method):
    from explorer import Study, fit
    from explorer.samples import study_files

    study = Study.load(study_files()["lynx_hare"], method)

    def call(seed):
        learned = fit(study)["parameters"]
        return [learned["estimate"].values, learned["sd"].values]

    yield call


def ours():
    yield from _fits("auto")


def peer():
    yield from _fits("particle")


def judge(ours, peer):
    (estimate, _), (theirs, sd) = np.array(ours[0]), np.array(peer[0])
    return {"largest_difference_in_sds": float(np.abs((estimate - theirs) / sd).max())}
