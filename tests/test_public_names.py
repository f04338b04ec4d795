"""What the docs tell users to import, call or set. A later release may add to these, and must keep them all."""

import argparse
import importlib
import inspect
import subprocess
import sys
from functools import reduce

import pytest

import engines
import explorer
import explorer.lessons
from explorer import cli

PLOTS_OF_A_RESULT = [
    "by_series", "calibration", "contours", "correlations", "excitation", "held_out", "kernels", "objective",
    "predictions", "projections", "scores", "training",
]  # fmt: skip
PLOTS_OF_A_SERIES = [
    "beside_exact", "closure_check", "counts", "densities", "filtering", "heat_map", "marginals", "predictive",
    "rescaling", "variations", "verdict", "residuals", "autocorrelation", "quantiles",
]  # fmt: skip
NAMES = {
    "engines": ["InputError"],
    "explorer": [
        "Explorer", "FitWarning", "InputError", "Study", "batch", "compare", "examples", "export", "fit", "load",
        "log_likelihood", "plots", "save", "suggest", "summary",
    ],
    "explorer.lessons": ["Lesson", "titles"],
    "explorer.plots": ["bands", "comparison", *PLOTS_OF_A_RESULT, *PLOTS_OF_A_SERIES],
}  # fmt: skip
SIGNATURES = {
    "engines:InputError": "(message, where=(), pointer='', remedy=None, unknown_name=None)",
    "engines.settings:setting": "(form, doc, default=..., *, compiled=True, **details)",
    "explorer:Explorer": "(study=None, *, lesson=None, theme='system', present=False, hide=())",
    "explorer:Explorer.close": "(self)",
    "explorer:Explorer.run": "(self, wait=False)",
    "explorer:Study": "(files=None, **values)",
    "explorer:Study.check": "(self)",
    "explorer:Study.example": "(name)",
    "explorer:Study.from_data": "(data, column=None, **keys)",
    "explorer:Study.from_dict": "(document, folder=None)",
    "explorer:Study.from_toml": "(text, folder=None)",
    "explorer:Study.load": "(path, method=None)",
    "explorer:Study.preview": "(self)",
    "explorer:Study.propose": "(self, column=None)",
    "explorer:Study.run": "(self, previous=None)",
    "explorer:Study.set_data": "(self, data, **keys)",
    "explorer:Study.to_dict": "(self)",
    "explorer:Study.to_toml": "(self)",
    "explorer:batch": "(study, out, *, calibration=False, sweep=None, per_series=False, scheduler=None, progress=...)",
    "explorer:compare": "(fits, *, time=None, series=None)",
    "explorer:examples": "()",
    "explorer:export": "(result, path, *, series=None)",
    "explorer:fit": "(study)",
    "explorer:load": "(path)",
    "explorer:log_likelihood": "(study)",
    "explorer:save": "(result, path)",
    "explorer:suggest": "(study)",
    "explorer:summary": "(result, series=None)",
    "explorer.lessons:Lesson": "(name, title, source, idea, text, steps)",
    "explorer.lessons:Lesson.named": "(name)",
    "explorer.lessons:Lesson.study": "(self, step=0)",
    "explorer.lessons:titles": "()",
    "explorer.panels.look:Text": "(words='', tone='plain', **layout)",
    "explorer.panels.views.view:View": "(title, applies, draw, reads='', is_tall=True, caption=..., offer=None)",
    "explorer.plots:bands": "(result, *, prior=None, series=None, samples=False, filtered=False, inner=False)",
    "explorer.plots:comparison": "(compared)",
    "explorer.plots.chart:Chart": (
        "(x_label, y_label, x_limits, y_limits, layers, note='', over_time=False, legend=(), names=...)"
    ),
    "explorer.plots.chart:follow_theme": "(plot, element)",
    "explorer.plots.chart:limits": "(*values, margin=0.06)",
    "explorer.samples:bundled": "(folder)",
    **{f"explorer.plots:{name}": "(result)" for name in PLOTS_OF_A_RESULT},
    **{f"explorer.plots:{name}": "(result, *, series=None)" for name in PLOTS_OF_A_SERIES},
}
MEMBERS = {
    "explorer:Explorer": ["study", "result", "lesson", "theme", "present", "hide"],
    "explorer:Study": [
        "title", "description", "seed", "labels", "data", "simulate", "prior", "parameters", "likelihoods", "method",
        "forecast", "projections", "marginals", "variations", "verdict", "predictive", "calibration", "comparison",
        "residuals",
    ],
    "explorer.panels:look": ["INK", "MUTED", "RULE", "ACCENT", "PAPER", "GROUND", "EDGE", "sized"],
    "explorer.panels:views": ["VIEWS", "View"],
    "explorer.plots:styles": ["STYLES"],
    "explorer.lessons:notebook": ["notebook"],
}  # fmt: skip
EXAMPLES = [
    "amortised", "assets", "bike_mornings", "bikes", "bikes_paper", "brownian_drift", "calibrated", "checked", "coal",
    "compared", "counts", "coupled_cox", "double_well", "double_well_race", "epidemic", "exchange_rates",
    "explaining_away", "gradient_bias", "grasshopper", "growth", "hidden_baseline", "lotka_volterra",
    "lotka_volterra_multiplicative", "lotka_volterra_noisy", "lotka_volterra_ode", "lotka_volterra_resolutions",
    "lynx_hare", "neural_events", "neural_four_states", "nile", "nile_forecast", "nile_nuts", "order_book",
    "oscillator", "particle_bias", "random_jumps", "reaction_network", "regularisation", "ridgecrest",
    "ridgecrest_hawkes", "rival_peaks", "nile_trend",
    "signal", "soft_box", "soft_box_slice", "square_root", "trials", "two_peaks", "two_types",
]  # fmt: skip
LESSONS = ["priors", "ep", "particles", "moments", "vsmc", "neural"]
COMMANDS = {
    "suggest": "SOURCE --column --out --pick",
    "batch": "STUDY --out --calibration --sweep --per-series --method --seed --scheduler",
    "examples": "WORD",
    "export": "RESULT --out --series",
    "run": "STUDY --out --method --seed --device",
    "serve": "--port --address --allow-websocket-origin --num-procs --workers --no-show",
}


def find(place):
    """The object at a place such as `explorer:Study.load`, as `from explorer import Study` would reach it."""
    module, _, path = place.partition(":")
    first, *rest = path.split(".")
    return reduce(getattr, rest, getattr(__import__(module, fromlist=[first]), first))


def signature(function):
    """The signature as text, without annotations, and with `...` for a default that is no plain value."""
    parameters = []
    for each in inspect.signature(function).parameters.values():
        is_plain = each.default is each.empty or isinstance(each.default, str | int | float | tuple | None)
        parameters.append(each.replace(annotation=each.empty, default=each.default if is_plain else ...))
    return str(inspect.Signature(parameters)).replace("Ellipsis", "...")


@pytest.mark.parametrize("name", NAMES)
def test_a_package_exports_exactly_its_public_names(name):
    package = importlib.import_module(name)
    assert sorted(package.__all__) == sorted(NAMES[name])
    for public in package.__all__:
        assert getattr(package, public).__doc__, public


def test_the_signatures_are_kept():
    assert {place: signature(find(place)) for place in SIGNATURES} == SIGNATURES


def test_the_public_plots_are_functions_though_modules_share_their_names():
    assert all(inspect.isfunction(getattr(explorer.plots, name)) for name in NAMES["explorer.plots"])


@pytest.mark.parametrize("place", MEMBERS)
def test_the_documented_members_are_kept(place):
    assert [name for name in MEMBERS[place] if not hasattr(find(place), name)] == []


def test_the_error_and_the_warning_keep_their_bases():
    assert explorer.InputError is engines.InputError
    assert issubclass(explorer.InputError, ValueError)
    assert issubclass(explorer.FitWarning, UserWarning)


def test_a_run_and_its_snapshots_keep_their_members():
    run = explorer.Study.example("nile").run()
    expected = {
        "catch_up": "()",
        "finish": "()",
        "follow": "(section, **keys)",
        "marginals": "(times)",
        "project": "(settings=None)",
        "stop": "()",
    }
    assert {name: signature(getattr(run, name)) for name in expected} == expected
    assert hasattr(run, "__iter__")
    snapshot = run.stop()
    assert (snapshot.status, snapshot.iteration) == ("stopped", 0)
    assert snapshot.result.attrs["format_version"] == 1


def test_the_log_likelihood_keeps_its_two_calls():
    function = explorer.log_likelihood(explorer.Study.example("nile"))
    assert signature(function) == signature(function.with_score) == "(values=None, *, seed=0)"


def test_the_examples_and_lessons_keep_their_names():
    assert set(EXAMPLES) <= set(explorer.examples())
    assert set(LESSONS) <= set(explorer.lessons.titles())
    assert (explorer.samples.bundled("apps") / "explore.ipynb").is_file()


def test_the_command_keeps_its_subcommands_and_flags():
    (commands,) = (each for each in cli._parser()._actions if isinstance(each, argparse._SubParsersAction))
    found = {
        name: {word for action in parser._actions for word in action.option_strings or [action.metavar]}
        for name, parser in commands.choices.items()
    }
    assert found == {name: {"-h", "--help", *words.split()} for name, words in COMMANDS.items()}


def test_setting_the_memory_limit_takes_effect(monkeypatch):
    study = explorer.Study.example("nile")
    study.check()
    monkeypatch.setattr(engines.limits, "MOST_BYTES", 1000)
    with pytest.raises(explorer.InputError, match="the limit is 1e-06 GB"):
        explorer.fit(study)


def test_the_command_and_the_server_hooks_load_without_jax_or_panel():
    """A server forks after these imports, and JAX must not have started by then."""
    code = "import sys, explorer.cli, explorer.housekeeping; print({'jax', 'panel'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
