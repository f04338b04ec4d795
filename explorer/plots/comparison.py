"""Charts and a table of several runs."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from engines.model.data.clock import describe, is_dated
from explorer.palette import SERIES_STYLES
from explorer.plots.chart import Chart, Columns, limits, uprights, within_reach
from explorer.plots.thinning import thin, thin_band

HEADS = ("run", "model", "log evidence", "seconds", "from the reference")
_MOST_BANDS, _MOST_FILLS, _MOST_DENSITIES = 3, 3, 6
_VISIBLE = 0.002


def table_rows(group: xr.Dataset) -> list[tuple[str, ...]]:
    """The cells under `HEADS`."""
    columns = {str(name): each.values for name, each in group.variables.items() if each.dims == ("run",)}
    return [_cells({name: values[row] for name, values in columns.items()}) for row in range(group.sizes["run"])]


def _cells(run: Mapping[str, np.generic]) -> tuple[str, ...]:
    name = str(run["run"]) + {"converged": "", "unconverged": ", not converged"}.get(
        str(run["status"]), f", {run['status']}"
    )
    model = ": ".join(filter(None, map(str, (run["model"], run["changes"])))) or "other data"
    evidence = "none"
    if run["evidence_kind"]:
        error = f" ± {run['evidence_error']:.2f}" if np.isfinite(run["evidence_error"]) else ""
        learned = f", {run['evidence_parameters']}" if str(run["evidence_parameters"]) != "fixed" else ""
        evidence = f"{run['log_evidence']:.2f}{error} ({run['evidence_kind']}{learned})"
    seconds = float(f"{run.get('seconds', np.nan):.2g}")
    distance = "the reference" if run["reference"] == run["run"] else "none" if not run["reference"] else ""
    distance = distance or f"mean {run['shift']:.2f} sd, width {run['width']:.0%}"
    return name, model, evidence, f"{seconds:g}" if np.isfinite(seconds) else "not timed", distance


def comparison_charts(group: xr.Dataset, styles: Mapping[str, int] | None = None) -> list[Chart]:
    """Of the runs in `styles`, each in the style of that number; by default the first few. The first has the legend."""
    if "run" not in group.dims:
        return []
    alike = list(map(str, group["run"].values[group["model"].values != ""]))
    styles = dict(zip(alike, range(SERIES_STYLES), strict=False)) if styles is None else styles
    runs = {styles[name]: group.sel(run=name) for name in alike if name in styles}
    if not runs:
        return []
    return [*_band_charts(group, runs), *_density_charts(group, runs), *_objective_charts(runs)]


def _legend_name(run: xr.Dataset) -> str:
    """The run's name, with what sets its model apart if the runs are of several."""
    name, changes = str(run["run"].item()), str(run["changes"].item())
    return f"{name}: {changes}" if changes else name


def _band_charts(group: xr.Dataset, runs: Mapping[int, xr.Dataset]) -> list[Chart]:
    """A few runs have a fill and a mean. More would be mud, so they have lines for the band's edges."""
    time = group["time"].values
    charts = list[Chart]()
    names = {f"curve {style}": _legend_name(run) for style, run in runs.items()}
    present = [
        band
        for band in group["band"].values
        if any(run["mean"].sel(band=band).notnull().any() for run in runs.values())
    ]
    for band in present[:_MOST_BANDS] if time[0] < time[-1] else ():
        lines = {
            style: np.array([run["mean"].sel(band=band), *run["quantiles"].sel(band=band, quantile=[0.05, 0.95]).T])
            for style, run in runs.items()
        }
        shown = limits(*lines.values(), margin=0.1)
        is_filled = len(runs) <= _MOST_FILLS
        lines = {style: within_reach(each, shown) for style, each in lines.items()}
        layers: dict[str, Columns] = {
            f"fill {style}": thin_band(time, *each[1:]) for style, each in lines.items() if is_filled
        }
        for style, each in lines.items():
            drawn = each[:1] if is_filled else each[1:]
            gapped = np.pad(drawn, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
            layers[f"curve {style}"] = np.tile(np.append(time, time[-1]), len(drawn)), gapped
        layers["picked"] = uprights(group["density_time"].values[None] if "density_time" in group else time[:0], *shown)
        note = "Means and 90% bands" if is_filled else "The edges of the 90% bands"
        if group.attrs["series"]:
            note += f" of series {group.attrs['series']}"
        axes = group["time"].attrs["long_name"], str(group["label"].sel(band=band).item()), (time[0], time[-1]), shown
        charts.append(Chart(*axes, layers, "" if charts else note, True, () if charts else tuple(names), names))
    return charts


def _overlay(label: str, curves: Mapping[int, tuple[np.ndarray, np.ndarray]], note: str = "") -> Chart:
    known = {style: [each[np.isfinite(x) & np.isfinite(y)] for each in (x, y)] for style, (x, y) in curves.items()}
    top = 1.1 * max(y.max(initial=0) for _, y in known.values()) or 1.0
    shown = limits(*(x[y > _VISIBLE * y.max(initial=0)] for x, y in known.values()))
    return Chart(label, "", shown, (0, top), {f"curve {style}": each for style, each in known.items()}, note)


def _density_charts(group: xr.Dataset, runs: Mapping[int, xr.Dataset]) -> list[Chart]:
    charts = []
    for state in group["state"].values[:_MOST_BANDS] if "density" in group else ():
        when = group["density_time"].values
        curves = {
            style: (run["value"].sel(state=state).values, run["density"].sel(state=state).values)
            for style, run in runs.items()
        }
        rough = [str(run["run"].item()) for run in runs.values() if run["normal"]]
        note = f"at {describe(when) if is_dated(when) else f'{float(when):.4g}'}"
        if rough:
            note += f"; drawn as normal: {', '.join(rough)}"
        charts.append(_overlay(f"density of {group['label'].sel(band=state).item()}", curves, note))
    for name in group["parameter"].values[:_MOST_DENSITIES] if "parameter" in group.dims else ():
        found = {style: run.sel(parameter=name) for style, run in runs.items()}
        curves = {
            style: (run["parameter_value"].values, run["parameter_density"].values) for style, run in found.items()
        }
        if any(np.isfinite(density).any() for _, density in curves.values()):
            charts.append(_overlay(f"density of {name}", curves))
    return charts


def _objective_charts(runs: Mapping[int, xr.Dataset]) -> list[Chart]:
    """Of the runs with an evidence: a sampler's objective is on another scale. Untimed runs go by the iteration."""
    runs = {style: run for style, run in runs.items() if run["log_evidence"].notnull()}
    is_timed = all("seconds" in run and run["seconds"].notnull() for run in runs.values())
    key, label = ("objective_seconds", "log₁₀ seconds") if is_timed else ("iteration", "log₁₀ iteration")
    curves = {style: thin(np.log10(run[key].values), run["objective"].values) for style, run in runs.items()}
    if not (curves := {style: each for style, each in curves.items() if len(each[0])}):
        return []
    ends = np.array([y[-1] for _, y in curves.values()])
    reach = max(float(np.ptp(ends)), 3.0)
    shown = limits(
        ends - 0.05,
        ends + 0.05,
        *(np.clip(y, ends.min() - reach, ends.max() + reach) for _, y in curves.values()),
        margin=0.1,
    )
    layers: dict[str, Columns] = {}
    for style, (x, y) in curves.items():
        layers |= {f"curve {style}": (x, within_reach(y, shown)), f"dots {style}": (x[-1:], y[-1:])}
    return [Chart(label, "objective", limits(*(x for x, _ in curves.values())), shown, layers)]
