"""The estimates of a result as a table, with their intervals."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

ENDS = {"2.5%": 0.025, "97.5%": 0.975}
MIXING = ("r_hat", "ess_bulk", "ess_tail")
_COLUMNS = ("estimate", "sd", *ENDS, "kind")
_FEWEST_DRAWS = 10


def estimates_table(result: xr.DataTree) -> pd.DataFrame:
    """A row for each learned parameter, quantity and fixed parameter; for series fitted alone, in each series."""
    if "parameters" not in result.children:
        return pd.DataFrame(columns=list(_COLUMNS), index=pd.Index([], name="parameter"))
    group = result["parameters"].to_dataset()
    draws = result["posterior"].to_dataset() if "posterior" in result.children else xr.Dataset()
    if "series" in group.dims:
        each = {
            str(label): _table(group.isel(series=index), draws.isel(series=index, missing_dims="ignore"))
            for index, label in enumerate(group["series"].values)
        }
        return pd.concat(each, names=["series"])
    table = _table(group, draws)
    if "diagnostics" in result.children:
        figures = result["diagnostics"].dataset
        for key in (key for key in MIXING if key in figures and figures[key].size):
            table[key] = pd.Series(figures[key].values, list(map(str, figures["parameter"].values)))
    return table


def effects_table(result: xr.DataTree) -> pd.DataFrame:
    """A row for each series' own value of each parameter that varies, and of each quantity that names one."""
    if "effects" not in result.children:
        index = pd.MultiIndex.from_tuples([], names=["parameter", "series"])
        return pd.DataFrame(columns=list(_COLUMNS), index=index)
    group = result["effects"].to_dataset().transpose("parameter", "series", ...)
    columns = {"estimate": group["mean"], "sd": group["sd"]}
    columns |= {end: group["quantiles"].sel(quantile=level) for end, level in ENDS.items()}
    labels = {key: list(map(str, group[key].values)) for key in ("parameter", "series")}
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    return pd.DataFrame({key: each.values.ravel() for key, each in columns.items()} | {"kind": "effect"}, index)


def _table(group: xr.Dataset, draws: xr.Dataset) -> pd.DataFrame:
    names = list(map(str, group["parameter"].values))
    expressions = group["expression"].values if "expression" in group else [""] * len(names)
    rows = {}
    columns = names, group["estimate"].values, group["sd"].values, expressions
    for name, estimate, sd, expression in zip(*columns, strict=True):
        ends = np.full(len(ENDS), np.nan)
        if name in draws and sd > 0:
            ends = _interval(draws.variables[name].values)
        rows[name] = (estimate, sd, *ends, "quantity" if expression else "learned")
    if "fixed" in group:
        for name, value in zip(group["fixed_parameter"].values, group["fixed"].values, strict=True):
            rows[str(name)] = (value, np.nan, np.nan, np.nan, "fixed")
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), list(_COLUMNS))


def _interval(draws: Float[np.ndarray, "chain draw"]) -> Float[np.ndarray, " 2"]:
    """Draws that a sampler has yet to make are NaN, and so are all those of a parameter that the data leave open."""
    made = draws[np.isfinite(draws)]
    return np.quantile(made, list(ENDS.values())) if len(made) >= _FEWEST_DRAWS else np.full(len(ENDS), np.nan)
