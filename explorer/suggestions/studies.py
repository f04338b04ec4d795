"""A candidate as a study: the user's data, with the very model and priors that were scored."""

import csv
import io
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from engines.model.data.clock import describe
from engines.model.priors.components import unused_name
from explorer.builders.study import Study
from explorer.data.files import Files
from explorer.suggestions.forms import DEGREES_OF_FREEDOM, MATERN_ORDERS, PRIOR_SD, Form, Priors
from explorer.suggestions.levels import LevelFit
from explorer.suggestions.record import Record
from explorer.suggestions.search import Trial

_KEPT = ("title", "seed", "data", "forecast", "residuals")  # The other tables may name states or parameters.

Namer = Callable[[str], str]


class Template:
    """All that the candidates keep of a study, as it stood when the search began.

    Simulated data would be drawn anew from each model, so they are kept as a file, the `frozen` one.
    """

    def __init__(self, study: Study, record: Record) -> None:
        self._record, self._folder, self._uploads = record, study.files.folder, dict(study.files.uploads)
        self._document = {key: value for key, value in study.to_dict().items() if key in _KEPT}
        self._labels = {key: label for key, label in study.labels.items() if key == "time"}
        self.frozen: dict[str, bytes] = {}
        if study.simulate is not None:
            self._document["data"], content = _as_file(record)
            self.frozen = {self._document["data"]["file"]: content}

    def study(self, trial: Trial) -> Study:
        """A new study, whose learning starts at the trial's estimates."""
        assert trial.fit is not None
        headers = [header.strip().casefold() for table in self._record.problem.tables for header in table.headers]

        def named(name: str) -> str:
            return unused_name(name, headers)

        if isinstance(trial.fit, LevelFit):
            priors, likelihood, labels = _with_level(self._record, trial.form, trial.fit.priors, named)
        else:
            priors, likelihood, labels = [], _hawkes(trial.form, named), {}
        if isinstance(self._document["data"], list):
            likelihood["data"] = self._record.table.name
        parameters = {
            named(name): {
                "start": _short(trial.estimates[name]),
                "prior": f"LogNormal({math.log(median):.3f}, {PRIOR_SD})",
            }
            for name, median in trial.fit.medians.items()
        }
        model = {"labels": self._labels | labels, "prior": priors, "parameters": parameters, "likelihood": [likelihood]}
        study = Study.from_dict(self._document | model)
        study.files = Files(self._folder, self._uploads | self.frozen)
        return study


def _short(value: float) -> float:
    return float(f"{value:.3g}")


def _with_level(
    record: Record, form: Form, priors: Priors, named: Namer
) -> tuple[list[dict[str, Any]], dict[str, Any], dict[str, str]]:
    """The components of the prior, the likelihood and the labels."""
    level = named("level")
    start = {"mean": round(priors.centre, 3 - math.floor(math.log10(priors.level_sd))), "sd": _short(priors.level_sd)}
    parts: list[dict[str, Any]] = [
        {"kind": "brownian", "state": level, "sigma": named("sigma"), "initial": {level: start}}
    ]
    if form.level == "trend":
        parts[0] |= {"kind": "trend", "slope_sigma": named("sigma_slope")}
        parts[0]["initial"][f"{level}_slope"] = {"mean": 0, "sd": _short(priors.slope_sd)}
    elif form.level in MATERN_ORDERS:
        parts[0]["sigma"] = 0
        keys = {"state": named("departure"), "length": named("length"), "sd": named("amplitude")}
        parts.append({"kind": "matern", "order": MATERN_ORDERS[form.level], **keys})
    for number, (season, sd) in enumerate(zip(form.seasons, priors.season_sds, strict=True), 1):
        word = season.name.split()[0]
        state = named(f"cycle{number}" if word == "cycle" else word)
        keys = {"state": state, "period": season.period, "harmonics": season.harmonics, "sigma": 0}  # type: ignore[dict-item]
        parts.append({"kind": "seasonal", **keys, "initial": {state: {"mean": 0, "sd": _short(sd)}}})

    total, tau = " + ".join(part["state"] for part in parts), named("tau")
    keys_of: Mapping[str, dict[str, Any]] = {
        "gaussian": {"mean": total, "sd": tau},
        "student_t": {"mean": total, "scale": tau, "df": DEGREES_OF_FREEDOM},
        "log_normal": {"median": f"exp({total})", "sd": tau},
        "poisson": {"rate": f"exp({total})", **record.exposure_keys},
        "negative_binomial": {**_without_bins(record, f"exp({total})"), "size": named("size")},
        "cox": {"intensity": f"exp({total})"},
    }
    likelihood = {"kind": form.family, **({"column": record.column} if record.column else {}), **keys_of[form.family]}
    is_logged = form.family not in ("gaussian", "student_t")
    return parts, likelihood, {level: "level (log scale)"} if is_logged else {}


def _without_bins(record: Record, rate: str) -> dict[str, Any]:
    """The negative binomial has no bins, so their width joins the exposure, or else the rate."""
    exposure, width = record.exposure_keys.get("exposure", 1), record.exposure_keys.get("bin")
    if width is None:
        return {"rate": rate, "exposure": exposure}
    if np.allclose(record.exposure, record.exposure[0], rtol=1e-9, atol=0):
        return {"rate": rate, "exposure": float(f"{record.exposure[0]:.9g}")}
    return {"rate": rate, "exposure": width} if exposure == 1 else {"rate": f"({width})*{rate}", "exposure": exposure}


def _hawkes(form: Form, named: Namer) -> dict[str, Any]:
    baseline, branching, offset, tail = map(named, ("baseline", "branching", "offset", "tail"))
    if form.level == "exponential":
        return {"kind": "hawkes", "baseline": baseline, "branching": branching, "decay": named("decay")}
    keys = {"productivity": f"{branching}*{tail}*{offset}^{tail}", "offset": offset, "exponent": f"1 + {tail}"}
    return {"kind": "hawkes", "kernel": "power", "baseline": baseline, **keys}


def _as_file(record: Record) -> tuple[dict[str, Any], bytes]:
    """The `[data]` and the CSV file of the record's table, with any rows that are held out."""
    problem = record.problem.whole or record.problem
    table, clock = next(each for each in problem.tables if each.name == record.table.name), problem.clock

    def stated(stamp: Any) -> Any:
        return describe(stamp) if clock.dated else float(stamp)

    source = {"file": "simulated.csv", "kind": table.kind, "window": [stated(clock.start), stated(clock.end)]}
    source |= {"unit": clock.unit} if clock.dated else {}  # type: ignore[dict-item]
    columns = {
        name: ["" if math.isnan(each) else each for each in values.tolist()] for name, values in table.columns.items()
    }
    for key, cells in {"time": list(map(stated, table.time)), "series": table.series, "mark": table.marks}.items():
        if cells is not None:
            source[key] = header = unused_name(key, list(columns))
            columns[header] = list(cells)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(columns), *zip(*columns.values(), strict=True)])
    return source, text.getvalue().encode()
