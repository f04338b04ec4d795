"""Cells such as <0.05, from the file to the terms, through edits, and into the result."""

import numpy as np
import pytest
import xarray as xr

from engines.errors import InputError
from engines.model.terms import SIDE, VALUE
from engines.results.tree import observed_groups
from explorer import Study
from explorer.data.tables import read_table
from explorer.exports import link
from explorer.plots import observed
from explorer.session.edits import Edits
from explorer.session.point_edits import Band, PointEdits

PRIOR = '[prior]\nkind = "brownian"\nsigma = 1\ninitial = { x = { mean = 0, sd = 1 } }\n'
GAUSSIAN = 'kind = "gaussian"\ncolumn = "y"\nmean = "x"\nsd = 1\n'
FILE = "at,y\n0,<0.05\n1,2\n2,>100\n3,NA\n4,< 0.1\n"


def study_of(text=FILE, data="", likelihood=GAUSSIAN):
    study = Study.from_toml(f'[data]\nfile = "d.csv"\ntime = "at"\n{data}\n{PRIOR}[[likelihood]]\n{likelihood}')
    study.files.uploads["d.csv"] = text.encode()
    return study


def rows(study):
    """The time, the value and the side of each row, as the methods get them from the study's link."""
    copy = link.unpack(link.pack(study.to_toml())).study
    copy.files.uploads = study.files.uploads
    terms = ((each.time, each.data[VALUE], each.data.get(SIDE, 0 * each.time)) for each in copy.prepare()[0].points)
    return sorted(row for columns in terms for row in zip(*columns, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "at,y\n0,<0.05\n1,2.5\n2,>=100\n",
        "at;y\n0;≤0,05\n1;2,5\n2;> 100\n",
        "0\t<5e-2\n1\t2.5\n2\t≥100\n",
        "y\n<0.05\n2.5\n>100\n",
    ],
)
def test_no_censored_cell_is_taken_for_a_header_a_footer_or_a_number(text):
    raw = read_table(text.encode(), "d.csv")
    values, sides = raw.bounds(raw.columns[-1])
    assert (list(values), list(sides)) == ([0.05, 2.5, 100], [-1, 0, 1])
    assert "2 cells" in raw.notes[-1]
    with pytest.raises(InputError, match="is censored, but a number is needed"):
        raw.numbers(raw.columns[-1])


@pytest.mark.parametrize("cell", ["<LOD", "<<1", "<", "1<2"])
def test_a_cell_with_no_plain_limit_is_an_error(cell):
    with pytest.raises(InputError, match=f"line 3, column 'y': '{cell}' is not a number"):
        study_of(f"at,y\n0,1\n1,{cell}\n2,<3\n3,4\n").prepare()


def test_each_cell_keeps_its_own_limit_beside_those_of_the_likelihood():
    assert rows(study_of()) == [(0, 0.05, -1), (1, 2, 0), (2, 100, 1), (4, 0.1, -1)]
    assert rows(study_of(likelihood=GAUSSIAN + "censored = [0, 1.5]"))[:3] == [(0, 0.05, -1), (1, 1.5, 1), (2, 100, 1)]


def test_a_monotone_function_of_a_censored_column_is_censored():
    assert rows(study_of(data='derived = { y = "-2*y" }')) == [(0, -0.1, 1), (1, -4, 0), (2, -200, -1), (4, -0.2, 1)]
    for expression in ("diff(y)", "sin(y)", "max(y, 1)"):
        with pytest.raises(InputError, match="censored"):
            study_of(data=f'derived = {{ y = "{expression}" }}').prepare()


def test_clicks_keep_the_other_cells_censored_and_they_are_drawn_apart():
    study, band = study_of(), Band("state", "x", "", "", (0.0, 4.0), (0, 10))
    edits = PointEdits(study)
    edits.remove(band, None, 0.0, 0.05)
    edits.add(band, None, 0.0, 3.0)
    edits.add(band, None, 1.5, 4.0)
    assert rows(study) == [(0, 3, 0), (1, 2, 0), (1.5, 4, 0), (2, 100, 1), (4, 0.1, -1)]
    result = xr.DataTree.from_dict(observed_groups(study.prepare()[0]))
    assert sorted(observed.measurements(result, "state", "x", None)[1]) == [2, 3, 4]
    marks = {style: np.ravel(each).tolist() for style, each in observed.censored(result, "state", "x", None).items()}
    assert marks == {"censored below": [4, 0.1], "censored above": [2, 100]}


def test_a_click_on_a_probability_gives_successes_out_of_the_trials_in_force():
    likelihood = 'kind = "binomial"\ncolumn = "y"\ntrials = "n"\nprobability = "sigmoid(x)"'
    study = study_of("at,y,n\n0,1,10\n2,3,20\n4,1,5\n", likelihood=likelihood)
    band = Band("signal", "probability of y", "", "", (0.0, 4.0), (0, 1))
    assert PointEdits(study).add(band, None, 3.0, 0.31) == "Added y = 6 at 3."
    assert PointEdits(study).add(band, None, 1.0, 1.2) == "Added y = 10 at 1."


def test_a_change_of_family_keeps_what_is_measured():
    study = study_of("at,y\n0,1\n1,2\n", likelihood='kind = "gaussian"\ncolumn = "y"\nmean = "2*x"\nsd = 3')
    edits = Edits(study)
    edits.put_likelihood("student_t", study.likelihoods[0])
    assert (study.likelihoods[0].mean, study.likelihoods[0].scale) == ("2*x", 3)
    edits.put_likelihood("log_normal", study.likelihoods[0])
    assert study.likelihoods[0].median == "2*x"


@pytest.mark.parametrize("kind", ["student_t", "log_normal", "gamma", "negative_binomial", "binomial", "density"])
def test_each_family_can_be_chosen_as_it_comes(kind):
    study = study_of("at,cases seen\n0,1\n1,1\n2,1\n", likelihood=GAUSSIAN.replace('"y"', '"cases seen"'))
    Edits(study).put_likelihood(kind, study.likelihoods[0])
    problem = study.prepare()[0]
    assert [len(each.time) for each in problem.points] == [3]
    assert all(problem.parameters[name].range[0] == 0 for name in problem.learned)
    assert [each.column for each in problem.observed_signals] == ["cases seen"]
