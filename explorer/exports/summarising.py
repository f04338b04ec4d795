"""The summary of a result: the one source of what Python, the command, the page and the report say of a fit."""

import html
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from engines.errors import InputError, suggest
from explorer.exports.estimates import ENDS, effects_table, estimates_table
from explorer.exports.standing import evidence, standing, warnings

_HEADS = {"r_hat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}
_FORMATS = {"estimate": ".6g", "sd": ".3g", "r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f"}
_SAMPLED = "Estimates are posterior means. Intervals hold the central 95% of the draws."
_MAXIMISED = "Estimates are at the peak. Intervals hold the central 95% of draws from a normal approximation about it."
_EFFECTS = "Each series' own value is given by its posterior mean, its sd and its central 95%."
_MOST_EFFECTS = 60  # Rows that are printed.
_CELL = "padding: 3px min(14px, 1.2vw); text-align: {}"


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What a fit found. It prints as plain text, and a notebook shows it as HTML.

    Attributes:
        title: The study's title.
        status: The method, the iteration, and how the run ended.
        reason: Why `auto` chose the method.
        evidence: The log evidence with its error and its kind, in words. It is empty if the method gives none.
        table: The `estimate`, `sd`, "2.5%", "97.5%" and `kind` of each parameter and quantity. A sampler adds `r_hat`,
            `ess_bulk` and `ess_tail`.
        note: What the estimates and intervals are.
        effects: The same columns for each series' own value of the parameters that have a `spread`.
        diagnostics: A line on each check that the result holds.
        warnings: The cause of any failure, and then the warnings.
    """

    title: str
    status: str
    reason: str
    evidence: str
    table: pd.DataFrame
    note: str
    effects: pd.DataFrame
    diagnostics: list[str]
    warnings: list[str]

    def text(self, with_warnings: bool = True) -> str:
        """The summary for a terminal."""
        parts = [
            [self.title, self.status, *self.reason.splitlines(), self.evidence],
            [*_text_table(self.table), self.note],
            [*_text_table(self.effects.head(_MOST_EFFECTS)), self._effects_note()],
            self.diagnostics,
            [f"warning: {each}" for each in self.warnings] if with_warnings else [],
        ]
        paragraphs = ("\n".join(_printable(line) for line in part if line) for part in parts)
        return "\n\n".join(filter(None, paragraphs))

    def html(self) -> str:
        """The summary without its title, as HTML in which all text is escaped."""
        parts = [_paragraph(self.status, *self.reason.splitlines(), self.evidence)]
        parts += [_html_table(self.table), _paragraph(self.note)]
        parts += [_html_table(self.effects.head(_MOST_EFFECTS)), _paragraph(self._effects_note())]
        parts.append(_paragraph(*self.diagnostics))
        parts += [f'<p class="warning"><b>Warning:</b> {_escaped(each)}</p>' for each in self.warnings]
        return "".join(parts)

    def _effects_note(self) -> str:
        if len(self.effects) > _MOST_EFFECTS:
            return f"{_EFFECTS} These are the first of {len(self.effects):,} rows in the result's group effects."
        return _EFFECTS if len(self.effects) else ""

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        """The two classes keep a notebook from typesetting whatever stands between dollar signs."""
        title = f"<p><b>{_escaped(self.title)}</b></p>" if self.title else ""
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{self.html()}</div>'


def summary(result: xr.DataTree, series: str | None = None) -> Summary:
    """The estimates, intervals, evidence, diagnostics and warnings of a result.

    Args:
        result: What `fit` or `load` gave.
        series: Where each series was fitted alone, the one whose estimates are wanted. By default all are given.

    Returns:
        An object that is readable in a terminal and in a notebook. Its `table` is a DataFrame.

    Example:
        found = explorer.summary(explorer.fit(study))
        print(found)
        found.table.loc["sigma", ["2.5%", "97.5%"]]
    """
    if not isinstance(result, xr.DataTree) or not {"method", "status"} <= set(result.attrs):
        raise InputError("A summary is of a result, such as explorer.fit and explorer.load give.")
    said, table = result.attrs, estimates_table(result)
    if series is not None and "series" in table.index.names and not table.empty:
        if str(series) not in (names := list(table.index.unique("series"))):
            raise InputError(f"There is no series {series!r}.{suggest(str(series), names)}")
        table = table.loc[[str(series)]]
    note = ""
    if (table["kind"] == "learned").any():
        is_sampler = "trace" in result.children and "warmup" in result["trace"].dataset
        note = _SAMPLED if is_sampler or said.get("evidence_parameters") == "integrated" else _MAXIMISED
    failure = [str(said["failure"])] if said.get("failure") else []
    return Summary(
        title=str(said.get("title", "")),
        status=standing(result),
        reason=str(said.get("reason", "")),
        evidence=evidence(result),
        table=table,
        note=note,
        effects=effects_table(result),
        diagnostics=list(_diagnostics(result)),
        warnings=failure + warnings(result),
    )


def _diagnostics(result: xr.DataTree) -> Iterator[str]:
    """How the parameters were integrated or the chains mixed, and the finding of each analysis that has words."""
    if "integration" in (said := result.attrs):
        line = f"The parameters were integrated out by {said['integration']}, at {said['integration_points']} points."
        if "pareto_k" in said:
            line += f" Its Pareto k is {said['pareto_k']:.2f}, and its effective size {said['integration_ess']:.0f}."
        yield line
    if "diagnostics" in result.children and "path_r_hat" in (figures := result["diagnostics"].dataset):
        r_hat, size = np.fmax.reduce(figures["path_r_hat"].values), np.fmin.reduce(figures["path_ess"].values)
        yield f"Over the path, R-hat is at most {r_hat:.3f}, and the effective sample size at least {size:.0f}."
        if "trace" in result.children and "divergent" in result["trace"].dataset:
            yield f"Divergent trajectories: {int(figures['divergences'].sum())}."
    for name, group in result.children.items():
        if words := group.attrs.get("headline") or group.attrs.get("words"):
            yield f"{name.replace('_', ' ').capitalize()}: {' '.join(str(words).split())}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """The table in words, with its heads as the first row. If it is empty there are no rows at all."""
    if table.empty:
        return []
    labels, figures = list(map(str, table.index.names)), list(table.columns.drop("kind"))
    rows = [[*labels, *(_HEADS.get(key, key) for key in figures)]]
    for row in table.reset_index().to_dict("records"):
        rows.append([*(row[key] for key in labels), *(_figure(row, key) for key in figures)])
    return rows


def _text_table(table: pd.DataFrame) -> list[str]:
    rows = [list(map(_printable, row)) for row in _cells(table)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index < table.index.nlevels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def _html_table(table: pd.DataFrame) -> str:
    def line(tag: str, cells: list[str]) -> str:
        sides = ("left" if index < table.index.nlevels else "right" for index in range(len(cells)))
        pairs = zip(cells, sides, strict=True)
        inner = "".join(f'<{tag} style="{_CELL.format(side)}">{_escaped(cell)}</{tag}>' for cell, side in pairs)
        return f"<tr>{inner}</tr>"

    if not (rows := _cells(table)):
        return ""
    return f"<table>{line('th', rows[0])}{''.join(line('td', row) for row in rows[1:])}</table>"


def _figure(row: dict[Any, Any], key: str) -> str:
    if key == "sd" and (row["kind"] == "fixed" or (row["kind"] == "quantity" and row["sd"] == 0)):
        return "fixed"
    if np.isnan(row[key]):
        return "undefined" if key == "estimate" else ""
    if key in ENDS and row["sd"] > 0:  # To enough digits to tell the ends apart, however narrow the interval.
        digits = 3 + np.log10(max(abs(row[key]) / row["sd"], 1))
        return f"{row[key]:.{min(int(digits), 15)}g}"
    return f"{row[key]:{_FORMATS.get(key, '.6g')}}"


def _printable(text: str) -> str:
    """A terminal would act on a control character."""
    return "".join(letter if letter.isprintable() else " " if letter.isspace() else "\ufffd" for letter in text)


def _escaped(text: str) -> str:
    return html.escape(_printable(text))


def _paragraph(*lines: str) -> str:
    return f"<p>{'<br>'.join(_escaped(line) for line in lines if line)}</p>" if any(lines) else ""
