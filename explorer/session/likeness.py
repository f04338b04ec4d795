"""Whether two studies, or two results, are of the same thing."""

from typing import Any, NamedTuple

import xarray as xr

from explorer.builders.builder import Builder
from explorer.builders.study import Study
from explorer.session import cells
from explorer.session.formulas import FORMULA_FORMS


class Fingerprint(NamedTuple):
    """A study's content in two parts: the `values` that a refit may change, and the rest."""

    rest: str
    values: str
    posterior: str  # All that decides the posterior, whatever the method.

    @classmethod
    def of(cls, study: Study) -> "Fingerprint":
        model = [*study.data, study.simulate, *study.priors, *study.likelihoods]
        tables = _contents(model)
        method = _contents([study.method, *study.analyses.values()])
        domains = {name: (each.range, each.prior, _as_retyped(each.spread)) for name, each in study.parameters.items()}
        uploads = [hash(study.files.uploads.get(source.values()["file"])) for source in study.data]
        network = hash(study.files.uploads.get(study.method.values().get("network")))
        values = [(each.start, each.learn) for each in study.parameters.values()]
        rest = repr(
            (tables, method, network, domains, uploads, study.seed, study.labels, _as_retyped(study.quantities))
        )
        data = study.simulate and study.seed, study.forecast and study.forecast.values()["held_out"]
        return cls(rest, repr(values), repr((tables, domains, uploads, values, data)))


def _contents(builders: list[Any]) -> list[Any]:
    return [each and (each.settings.__name__, _stated(each)) for each in builders]


def _stated(builder: Builder) -> dict[str, Any]:
    specs = builder.settings.specs()
    return {
        key: _as_retyped(each) if specs[key].form in FORMULA_FORMS else each for key, each in builder.values().items()
    }


def _as_retyped(formula: Any) -> Any:
    """A file may state a constant as "1" or as 1.0, and a box gives it back as 1. That is no change to the study."""
    if isinstance(formula, dict):
        return {key: _as_retyped(each) for key, each in formula.items()}
    if isinstance(formula, list):
        return list(map(_as_retyped, formula))
    return cells.read(cells.write(formula)) if isinstance(formula, str | float) else formula


def are_alike(prior: xr.DataTree, result: xr.DataTree, compare_data: bool) -> bool:
    """Whether they have the same states, signals, series and window, so that one can be drawn over the other."""

    def axes(tree: xr.DataTree) -> list[list[object]]:
        groups = [tree[name].dataset for name in ("path", "signals") if name in tree.children]
        names = [
            list(each[key].values) for each in groups for key in ("state", "signal", "series") if key in each.coords
        ]
        return [*names, list(map(str, tree["path"].dataset["time"].values[[0, -1]]))]

    def data(tree: xr.DataTree) -> list[xr.Dataset]:
        return [node.to_dataset() for node in tree.children["observed_data"].subtree]

    if axes(prior) != axes(result):
        return False
    if not compare_data:
        return True
    ours, theirs = data(prior), data(result)
    return len(ours) == len(theirs) and all(map(xr.Dataset.equals, ours, theirs))
