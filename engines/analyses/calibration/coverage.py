"""The trials together: coverage against the nominal level, its Monte Carlo error, and a verdict."""

from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr
from jaxtyping import Float

from engines.errors import some

NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_HEADLINES = {
    "good": "The coverage is as claimed, within its error",
    "poor": "The coverage is not as claimed",
    "unknown": "The calibration cannot tell",
}
_JUDGED = (0.9, 0.5)  # Every method gives these bands itself; the other levels are interpolated.
_FALSE_ALARM = 0.01  # For all the quantities and levels together.
_TRIFLE = 0.02
_FEWEST_SETS, _MOST_LOST, _MOST_SENTENCES = 15, 0.1, 3


def _chance(held: Float[np.ndarray, " sets"], level: float) -> float:
    """Of a coverage so far from `level`, were that the true one. Sets are independent; times within one are not."""
    if np.isin(held, (0, 1)).all():
        return float(scipy.stats.binomtest(int(held.sum()), len(held), level).pvalue)
    error = max(held.std(ddof=1), 1e-9) / len(held) ** 0.5
    return float(2 * scipy.stats.t.sf(abs(held.mean() - level) / error, len(held) - 1))


def coverage(trials: Sequence[xr.Dataset], is_plugged_in: bool) -> xr.Dataset:
    """The group `calibration`. A band that `is_plugged_in` is for estimated parameters, as if they were known."""
    held = np.array([each["held"].values for each in trials])
    status, failures = (np.array([str(each[key].values) for each in trials]) for key in ("status", "failure"))
    counts = np.isfinite(held).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(held, axis=0) / counts
        error = np.sqrt(np.nansum((held - mean) ** 2, axis=0) / (counts - 1) / counts)
        is_binary = (np.isin(held, (0, 1)) | np.isnan(held)).all(axis=(0, 2))[:, None]
        shrunk = (mean * counts + 1) / (counts + 2)  # Or a run of hits would have no error at all.
        error = np.where(counts > 1, np.where(is_binary, np.sqrt(shrunk * (1 - shrunk) / counts), error), np.nan)
    axes = ("quantity", "level")
    variables = {
        "coverage": (axes, mean),
        "error": (axes, error),
        "held": (("set", *axes), held),
        "status": ("set", status),
    }
    group = xr.Dataset(variables, trials[0].coords)
    names, sorts = group["quantity"].values, group["sort"].values
    judged = np.flatnonzero(counts[:, 0] >= _FEWEST_SETS).tolist()

    def figure(index: int, level: float) -> str:
        place, noun = (index, NOMINAL.index(level)), "band" if sorts[index] == "state" else "interval"
        share = f"{mean[place]:.1%} ± {error[place]:.1%}"
        return f"The {level:.0%} {noun} of {names[index]} holds the truth {share} of the time"

    def is_off(index: int, level: float) -> bool:
        values = held[np.isfinite(held[:, index, 0]), index, NOMINAL.index(level)]
        is_rare = _chance(values, level) < _FALSE_ALARM / len(judged) / len(_JUDGED)
        return is_rare and abs(values.mean() - level) > _TRIFLE

    faults = {index: levels[0] for index in judged if (levels := [each for each in _JUDGED if is_off(index, each)])}
    is_narrow = {index: mean[index, NOMINAL.index(level)] < level for index, level in faults.items()}
    sentences = [
        f"{figure(*fault)}, so it is too {'narrow, or misplaced' if is_narrow[fault[0]] else 'wide'}."
        for fault in faults.items()
    ]
    sentences = [*sentences, *(f"{figure(index, _JUDGED[0])}." for index in judged if index not in faults)][
        :_MOST_SENTENCES
    ]
    if is_plugged_in and any(narrow and sorts[index] == "state" for index, narrow in is_narrow.items()):
        sentences.append(
            "This method's band leaves out the uncertainty in the parameters; that of nuts includes it, and so does "
            'that of a deterministic method whose "parameters" are integrated.'
        )
    failed, unconverged = (int((status == each).sum()) for each in ("failed", "unconverged"))
    if len(judged):
        sentences.append(f"That is over {len(trials)} simulated data sets, with one standard error.")
    else:
        sentences.append(f"It takes {_FEWEST_SETS} fits with an interval to judge by.")
    if unconverged:
        sentences.append(f"{unconverged} fits did not converge, and are counted.")
    if failed:
        sentences.append(f"{failed} gave no answer, and are left out. The first: {failures[status == 'failed'][0]}")
    lost = len(trials) - failed - counts[:, 0]
    if lacking := [f"{name} in {count}" for name, count in zip(names, lost, strict=True) if count]:
        sentences.append(f"There was no interval for {some(lacking, 3)} of the fits, which are left out of its figure.")
    is_whole = (
        len(judged)
        and failed <= _MOST_LOST * len(trials)
        and (lost[sorts == "parameter"] <= _MOST_LOST * len(trials)).all()
    )
    outcome = "poor" if faults else "good" if is_whole else "unknown"
    return group.assign_attrs(outcome=outcome, headline=_HEADLINES[outcome], words=" ".join(filter(None, sentences)))
