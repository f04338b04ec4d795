"""The neural smoother, against exact answers and against the paper's equations in NumPy."""

import itertools
import json

import holoviews as hv
import jax
import numpy as np
import pytest
from scipy.special import erf

from engines.methods.neural import training
from explorer import InputError, Study, plots, save
from tests.support import REFERENCE, distances, errors_of, make_study, run, with_method

BUMP = REFERENCE / "bump_cox"
APPLYING = (BUMP / "study.toml").read_text() + 'network = "trained.nc"'


@pytest.fixture(scope="module")
def trained():
    return run(Study.load(BUMP / "study.toml"))


@pytest.fixture(scope="module")
def applied(trained, tmp_path_factory):
    """A function of event times: the study that smooths them with the saved network."""
    save(trained, path := tmp_path_factory.mktemp("networks") / "trained.nc")

    def study(times, text=APPLYING):
        found = make_study(text, data={"time": times})
        found.files.uploads["trained.nc"] = path.read_bytes()
        return found

    return study


def test_one_series_is_smoothed_after_training_on_simulated_ones(trained):
    assert np.all(np.array(errors_of(trained, "bump_cox")) <= (0.1, 0.08, 0.15))
    exact = json.loads((BUMP / "exact.json").read_text())["log_evidence"]
    assert trained.attrs["log_evidence"] <= exact + 3 * trained.attrs["evidence_error"] + 0.003  # The reference's own.
    assert trained.attrs["evidence_kind"] == "bound" and not trained.attrs["warnings"]
    assert np.isfinite(trained["trace"]["held_out_elbo"]).all()
    assert trained["counts"]["observed"].sum() == trained["observed_data"].sizes["row"]


def test_a_saved_network_smooths_a_new_series_with_no_training(applied, trained):
    study = applied([0.1, 0.15, 0.3, 1.9])
    result = run(study)
    assert result.attrs["iterations"] == 1 and not result.attrs["warnings"]
    assert np.all(np.array(distances(result, run(with_method(study, kind="ep")))) < 0.08)
    assert result["network"].to_dataset().identical(trained["network"].to_dataset())


@pytest.mark.long
def test_a_series_unlike_the_training_ones_earns_a_warning(applied):
    assert "number of events of the series lies far above" in run(applied(np.linspace(1, 2, 70))).attrs["warnings"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('kind = "neural"', 'kind = "neural"\narchitecture = "paper"', "trained for other architectures"),
        ('kind = "neural"', 'kind = "moments"\namortised = true\ntraining_steps = 0', "for the method neural"),
        ('"-x" }', '"-k*x" }\n', "did not learn k"),
        ('"trained.nc"', '"data.csv"', "not the result of a fit"),
        ('network = "trained.nc"', "training_steps = 0", "needs a trained network"),
        ('network = "trained.nc"', "held_out = 1", "none is left to train on"),
    ],
)
def test_a_network_that_does_not_apply_is_refused(applied, old, new, cause):
    text = APPLYING.replace(old, new)
    with pytest.raises(InputError, match=cause):
        applied([1.0], text + "\n[parameters]\nk = { start = 1 }" * ("k*x" in new)).check()


def test_the_papers_architecture_follows_equations_18_and_19():
    study = with_method(Study.load(BUMP / "study.toml"), kind="neural", architecture="paper", simulated=0, steps=40)
    study.prior.initial = {"x": {"mean": 0, "sd": 0}}
    fit = study.run()
    discretised, count = fit._lay_out(None), 20_000

    @jax.jit
    def draw(discretised):
        network = training.begin(fit.method, discretised, jax.random.key(1)).network
        series = jax.tree.map(lambda each: each[0], discretised.series)
        return network, training.smooth(
            fit.method, discretised, network, discretised.start(), series, jax.random.key(2), count
        )

    with jax.enable_x64(True):
        network, paths = jax.device_get(draw(discretised))
    layers = network.weights[:3]
    assert [layer.weight.shape for layer in layers] == [(50, 3), (10, 50), (1, 10)]

    events, time = fit.problem.points[0].time, np.unique(discretised.series.time)
    x, total, generator = np.zeros(count), np.zeros(count), np.random.default_rng(0)

    def rate(x):
        return 5 * np.exp(-0.08 * (x - 5) ** 2)

    for now, later in itertools.pairwise(time):
        seen, step = (events <= now).sum(), later - now
        hidden = np.stack([x, 0 * x + now, 0 * x + len(events) - seen])
        for layer in layers:
            output = layer.weight @ hidden + layer.bias[:, None]
            hidden = np.maximum(output, 0)
        control = output[0] - (seen - now * rate(x)) * -0.16 * (x - 5)
        moved = x + (control - x) * step + generator.normal(0, step**0.5, count)
        total += (later in events) * np.log(rate(moved)) - (rate(x) + rate(moved) + control**2) * step / 2
        x = moved
    for ours, theirs in ((paths.log_weights, total), (paths.points[:, -1, 0], x)):
        assert abs(ours.mean() - theirs.mean()) < 4 * np.sqrt((2 * ours.var() + theirs.var()) / count)


MANY = """
projections = { points = 3 }
data = { window = [0, 4] }
simulate = { points = 6, series = 24, parameters = { rate = 0.8, level = 1 } }
parameters = { rate = { start = 0.4, range = [0, inf] }, level = { start = 0 } }
likelihood = { kind = "gaussian", column = "y", mean = "x + level", sd = 0.1 }
[prior]
kind = "equations"
drift = { x = "-rate*x" }
noise = { x = 0.7 }
initial = { x = { mean = 2, sd = 0.5 } }
[method]
kind = "neural"
training_steps = 300
held_out = 0
steps = 24
"""


@pytest.mark.long
def test_drift_and_link_parameters_are_learned_alongside():
    study = Study.from_toml(MANY)
    ours, exact = run(study), run(with_method(study, kind="kalman", paths=0))
    found, wanted = ours["parameters"], exact["parameters"]
    assert np.all(np.abs(found["estimate"] - wanted["estimate"]) < 0.3 * wanted["sd"])
    np.testing.assert_allclose(found["sd"], wanted["sd"], rtol=0.15)
    np.testing.assert_allclose(ours["path"]["sd"][:, 0], exact["path"]["sd"][:, 0], rtol=0.15)  # The start's law.
    np.testing.assert_allclose(ours["projections"]["objective"], exact["projections"]["objective"], atol=2)
    assert -0.5 < ours.attrs["log_evidence"] - exact.attrs["log_evidence"] < 3 * ours.attrs["evidence_error"]


@pytest.mark.long
def test_training_brings_the_density_nearer_the_grids():
    study = Study.example("neural_events")
    study.method.param.update(architecture="paper", compared=10, paths=100)
    result = run(study)
    exact = result["exact"]
    assert list(exact["held_out"].values).count(1) == 10 and exact.sizes["series"] == 20
    errors, distance = exact["mean_error"].values, exact["distance"].values
    # This architecture cannot be exact, but a useful smoother's mean lies within one posterior sd of the truth.
    # Training must bring it there from outside. Single series vary widely, so the limit is on the mean of twenty.
    assert errors[:, -1].mean() < 1 < errors[:, 0].mean()
    # Normal densities that are d sd apart have an L1 distance of 2 erf(d / sqrt(8)). That is concave, so the rms error
    # bounds its mean over time. A kernel estimate from 1,000 paths adds up to 0.1, as does an sd that is a tenth off.
    assert np.all(distance[:, -1] < 2 * erf(errors[:, -1] / 8**0.5) + 0.2)
    assert distance[:, -1].mean() < distance[:, 0].mean()
    step = np.diff(exact["value"][:, :2]).reshape(-1, 1)
    np.testing.assert_allclose(exact["neural"].sum("point") * step, 1, atol=0.05)
    assert "Use the timed architecture" in result.attrs["warnings"]
    for plot in (plots.training, plots.beside_exact, plots.counts):
        assert hv.render(plot(result), backend="bokeh").children
