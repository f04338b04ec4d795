"""A click in a plot as a change to the study's data, with no Panel in it."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from engines.errors import InputError
from engines.model.data.clock import describe, is_dated, stamps
from engines.model.terms import Signal
from engines.results.tree import observed_groups
from explorer.builders.study import Study
from explorer.data.changes import Observation
from explorer.session import formulas

Limits = tuple[Any, Any]  # The two ends of an axis.

_REACH = 0.15  # How far from a click an observation may be removed, as a share of the plot's height.
_SNAP = 0.01  # How far from a gate a click counts as on it, as a share of the view's width.
_DATE_UNITS = ("D", "h", "m", "s", "ms", "us")


class Band(NamedTuple):
    """What a plot is of: a "state" or a "signal", by name. One that has events drawn in it names their `table`.

    `window` is the study's span of time. `view` and `heights` are the limits now on the screen, and `aspect` is the
    plot's width over its height.
    """

    dimension: str
    name: str
    table: str
    mark: str
    window: Limits
    heights: Limits
    view: Limits | None = None
    aspect: float = 3


class _Seen(NamedTuple):
    """The data of one plot. `rows` are those of the series shown, and `column` is None for events."""

    data: xr.Dataset
    column: xr.DataArray | None
    rows: Int[np.ndarray, " n"]


class PointEdits:
    """Each method returns a sentence on what it did, or raises `InputError` and leaves the study as it was."""

    def __init__(self, study: Study) -> None:
        self._study: Any = study
        self._history: list[list[tuple[Any, Any, dict[str, Any]]]] = []

    @property
    def counts(self) -> tuple[int, int]:
        added, removed = (sum(len(getattr(each, key)) for each in self._study.data) for key in ("added", "removed"))
        return added, removed

    @property
    def can_undo(self) -> bool:
        """Not once another file has been chosen."""
        return bool(self._history) and [each[:2] for each in self._history[-1]] == [each[:2] for each in self._state()]

    def add(self, band: Band, series: str | None, time: Any, height: float | None) -> str:
        """In a band with a `view` the place is a click's, and is rounded to what the screen can tell apart."""
        data, column, rows = seen = self._seen(band, series)
        if not band.window[0] <= time <= band.window[1]:
            raise InputError(f"That time lies outside the window, {' to '.join(map(describe, band.window))}.")
        if band.view is not None:
            time = np.clip(rounded(time, band.view), *band.window)
            height = None if height is None else rounded(height, band.heights)
        times = data["time"].values[rows]
        is_bin = column is not None and "middle" in column.attrs
        if is_bin and len(rows):
            row = int(rows[np.argmin(abs(_middles(seen) - time))])
            observation = _place(data, row)
        else:
            earlier = np.flatnonzero(times <= time)
            row = (
                int(rows[earlier[np.argmax(times[earlier])] if len(earlier) else np.argmin(times)]) if len(rows) else -1
            )
            labels = {"series": series, "mark": band.mark or (row >= 0 and _place(data, row).get("mark"))}
            observation = {"time": _written(time), **{key: labels[key] for key in labels if key in data.coords}}
        values = {} if is_bin or row < 0 else self._covariates(data, row)
        if column is None:
            typical = self._typical_columns(data)
            values |= typical
            self._change(data, added=observation | ({"values": values} if values else {}))
            said = "".join(f", with the median {name} of {value:g}" for name, value in typical.items())
            return f"Added an event at {describe(time)}{said}."
        if height is None:
            raise InputError("Give the value too.")
        header = column.attrs["long_name"]
        value = height
        if (signal := self._signal(data, header)).family and signal.family.is_count:
            share = min(height, 1) if signal.role == "probability" else height
            value = max(round(share * _exposure(seen, row)), 0)
        values.pop(header, None)  # A typed density names its own column.
        standing = _cell(data, column, row) if is_bin and np.isfinite(column.values[row]) else None
        self._change(data, added=observation | {"values": {header: value, **values}}, removed=standing)
        return f"{'Set' if is_bin else 'Added'} {header} = {value:g} at {_said(observation)}."

    def remove(self, band: Band, series: str | None, time: Any, height: float | None) -> str:
        """The observation in view that is drawn nearest, if it is near; with no `height`, the nearest in time."""
        data, column, rows = seen = self._seen(band, series)
        left, right = band.window if band.view is None else band.view
        bottom, top = band.heights
        times = _middles(seen)
        distance = band.aspect * abs(times - time) / ((right - left) or 1)  # In heights of the plot.
        is_there = np.ones(len(rows), bool)
        is_in_view = (left <= times) & (times <= right)
        if column is not None:
            with np.errstate(all="ignore"):
                drawn = column.values[rows] / _exposures(seen)
            drawn = abs(drawn) if "drawn" in column.attrs else drawn
            is_there = np.isfinite(drawn)
            if height is not None:
                distance = np.hypot(distance, (drawn - height) / (top - bottom))
                is_in_view &= (bottom <= drawn) & (drawn <= top)
        if not is_there.any():
            raise InputError("There is nothing left to remove.")
        if not len(candidates := np.flatnonzero(is_there & is_in_view)):
            raise InputError("No observation is in view, so none was removed.")
        nearest = candidates[np.argmin(distance[candidates])]
        if height is not None and distance[nearest] > _REACH:
            raise InputError("No observation is near that place, so none was removed.")
        row = int(rows[nearest])
        observation = _place(data, row) if column is None else _cell(data, column, row)
        self._change(data, removed=observation)
        return f"Removed the {'event' if column is None else 'observation'} at {_said(observation)}."

    def undo(self) -> str:
        if not self.can_undo:
            raise InputError("There is nothing to undo.")
        for source, _, lists in self._history.pop():
            source.param.update(lists)
        return "Undone."

    def restore(self) -> str:
        self._history.append(self._state())
        for source in self._study.data:
            source.param.update(added=[], removed=[])
        return "The data are as they were."

    def _state(self) -> list[tuple[Any, Any, dict[str, Any]]]:
        return [(each, each.file, {"added": each.added, "removed": each.removed}) for each in self._study.data]

    def _seen(self, band: Band, series: str | None) -> _Seen:
        """From the study itself, since the plots may be a click behind."""
        for data in observed_groups(self._study.prepare()[0]).values():
            columns = [each for each in data.data_vars.values() if each.attrs.get(band.dimension) == band.name]
            if columns or (band.table and data.attrs.get("name") == band.table):
                is_shown = np.ones(data.sizes["row"], bool)
                for key, label in (("series", series), ("mark", band.mark)):
                    is_shown &= data[key].values == label if label and key in data.coords else True
                return _Seen(data, columns[0] if columns else None, np.flatnonzero(is_shown))
        raise InputError("No data belong in this plot. Use one in which they are drawn.")

    def _signal(self, data: xr.Dataset, header: str) -> Signal:
        """The signal that a column is drawn beside."""
        signals = (each for each in self._study.prepare()[0].observed_signals if each.table == data.attrs["name"])
        return next(each for each in signals if each.column.strip().casefold() == header.strip().casefold())

    def _typical_columns(self, data: xr.Dataset) -> dict[str, float]:
        """The median of each column that a productivity names. It is a value that some event has."""
        events = self._study.prepare()[0].events
        if events is None or events.table != data.attrs["name"]:
            return {}
        observed = events if len(events.time) or events.history is None else events.history
        headers = {str(each.attrs.get("long_name")).casefold(): each.attrs.get("long_name") for each in data.values()}
        return {
            str(headers.get(name.casefold(), name)): float(np.quantile(values, 0.5, method="lower"))
            for name, values in observed.columns.items()
            if len(values)
        }

    def _covariates(self, data: xr.Dataset, row: int) -> dict[str, float]:
        """Those in force at a row, which a new one after it must repeat."""
        names = set()
        for builder in (*self._study.priors, *self._study.likelihoods):
            names |= {str(builder.values().get(key, "")).casefold() for key in ("exposure", "trials")}
            with suppress(InputError):
                names |= {name.casefold() for name in formulas.names_used(builder)}
        names -= {name.casefold() for name in ("t", *formulas.all_states(self._study.priors), *self._study.parameters)}
        cells = {each.attrs.get("long_name"): each.values[row] for each in data.data_vars.values()}
        return {
            key: float(cell) for key, cell in cells.items() if key and key.casefold() in names and np.isfinite(cell)
        }

    def _change(self, data: xr.Dataset, added: Observation | None = None, removed: Observation | None = None) -> None:
        source = next(each for each in self._study.data if each.table_name == data.attrs["name"])
        additions, removals = list(source.added), list(source.removed)
        if removed is not None:
            if own := [each for each in additions if _is_same(each, removed)]:
                additions.remove(own[-1])
            else:
                removals.append(removed)
        self._history.append(self._state())
        source.param.update(added=[*additions, *filter(None, [added])], removed=removals)
        try:
            self._study.prepare()
        except InputError as error:
            self.undo()
            raise InputError(error.message) from None


def snapped(time: Any, result: xr.DataTree, view: Limits) -> Any:
    """The time at which to show the density for a click: for one on a gate, the first node after that gate.

    A gate's mark on the density fades within a few nodes, which are less than a pixel apart, and EP has no corrected
    density at the gate itself. Once a zoom has spread the nodes out, a click is left where it is.
    """
    if "annotations" not in result.children or "path" not in result.children:
        return time
    start, end = (result["annotations"].dataset[key].values for key in ("start", "end"))
    if not len(gates := start[start == end]):
        return time
    gate = gates[np.argmin(abs(gates - time))]
    reach = _SNAP * (view[1] - view[0])
    nodes = result["path"].dataset["time"].values
    after = nodes[(nodes > gate + reach / 1e6) & (nodes <= gate + reach)]
    return after[0] if len(after) and abs(time - gate) <= reach else time


def rounded(value: Any, limits: Limits) -> Any:
    """A clicked place to about a thousandth of its axis, which keeps a study short."""
    step = (limits[1] - limits[0]) / 1000
    if is_dated(np.asarray(value)):
        unit = next((each for each in _DATE_UNITS if np.timedelta64(1, each) <= step), "us")  # type: ignore[call-overload]
        return value.astype(f"datetime64[{unit}]").astype("datetime64[ns]")
    return round(float(value), -int(np.floor(np.log10(step)))) if step > 0 else float(value)


def _written(time: Any) -> float | str:
    if is_dated(np.asarray(time)):
        return str(np.datetime_as_string(time.astype("datetime64[us]"), unit="auto"))
    return float(time)


def _said(observation: Observation) -> str:
    time = observation["time"]
    return time.replace("T", " ") if isinstance(time, str) else f"{time:.10g}"


def _place(data: xr.Dataset, row: int) -> Observation:
    labels = {key: str(data[key].values[row]) for key in ("series", "mark") if key in data.coords}
    return {"time": _written(data["time"].values[row]), **labels}


def _cell(data: xr.Dataset, column: xr.DataArray, row: int) -> Observation:
    return _place(data, row) | {"values": {column.attrs["long_name"]: float(column.values[row])}}


def _is_same(added: Observation, removed: Observation) -> bool:
    """A date may be written in several ways."""
    times = stamps([added["time"], removed["time"]])
    labels = all(added.get(key) == removed.get(key) for key in ("series", "mark"))
    return times[0] == times[1] and labels and removed.get("values", {}).items() <= added.get("values", {}).items()


def _middles(seen: _Seen) -> np.ndarray:
    """Where each row is drawn. A bin with no count is taken to be as wide as most are."""
    data, column, rows = seen
    times = data["time"].values[rows]
    if column is None or "middle" not in column.attrs or not (is_known := np.isfinite(column.values[rows])).any():
        return times
    offsets = data[column.attrs["middle"]].values[rows] - times
    return times + np.where(is_known, offsets, np.sort(offsets[is_known])[is_known.sum() // 2])


def _exposures(seen: _Seen) -> Float[np.ndarray, " n"]:
    data, column, rows = seen
    has_own = column is not None and "exposure" in column.attrs
    return data[column.attrs["exposure"]].values[rows] if column is not None and has_own else np.ones(len(rows))


def _exposure(seen: _Seen, row: int) -> float:
    """That of a row, or if it has no count, of the nearest that has."""
    exposures = _exposures(seen)
    times = seen.data["time"].values
    known = np.flatnonzero(np.isfinite(exposures))
    return float(exposures[known[np.argmin(abs(times[seen.rows[known]] - times[row]))]]) if len(known) else 1.0
