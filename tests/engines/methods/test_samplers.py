import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from engines.errors import InputError
from engines.inference.sampling.mixing import mixing, ranked
from engines.inference.sampling.ranks import rank_diagnostics
from engines.inference.sampling.record import Record
from engines.inference.summary import LEVELS
from explorer import Study
from tests.support import REFERENCE, make_study, rms, run, set_values

ERRORS = 4.5  # Monte Carlo standard errors, for the worst of many times.


def assert_agrees(result, time, mean, sd, kurtosis=3.0):
    """The error of an sd is taken from a third of the effective sample: NUTS mixes better in means than in squares."""
    path, accuracy = (result[name].to_dataset().interp(time=time) for name in ("path", "monte_carlo"))
    slack = 1e-9 * np.abs(mean).max()
    assert np.all(np.abs(path["mean"].values - mean) <= ERRORS * accuracy["error"].values + slack)
    relative = np.sqrt((kurtosis - 1) / 4 / (np.nan_to_num(accuracy["ess"].values, nan=1) / 3))
    assert np.all(np.abs(path["sd"].values - sd) <= ERRORS * relative * sd + slack)


def soft_box(**settings):
    study = Study.load(REFERENCE / "soft_box" / "study.toml", "slice")
    study.method.param.update(draws=400, warmup=40, **settings)
    return study


def test_slice_agrees_with_the_exact_soft_box_and_never_misses_a_gate():
    fit, exact = soft_box().run(), pd.read_csv(REFERENCE / "soft_box" / "exact.csv")
    assert fit.finish().status == "converged"
    result = fit.latest.result
    assert_agrees(result, exact["time"].values, exact[["mean"]].values, exact[["sd"]].values)
    assert "log_evidence" not in result.attrs
    gate = result["path"].to_dataset().sel(time=1 / 3, method="nearest")
    assert gate.sizes["sample"] == 8
    assert np.abs(gate["samples"]).max() <= 0.25
    marginal = fit.marginals([1 / 3]).sel(kind="slice").squeeze()
    assert np.all(marginal["density"].values[np.abs(marginal["value"].values) > 0.25] == 0)
    assert np.trapezoid(marginal["density"], marginal["value"]) == pytest.approx(1, abs=0.02)


def test_chunking_changes_nothing_and_a_short_run_says_so():
    whole, stepped = soft_box(iterations=60).run(), soft_box(iterations=60).run()
    stepped.steps_per_snapshot = 1
    first, second = whole.finish(), stepped.finish()
    paths = [each.result["path"].to_dataset() for each in (first, second)]
    assert paths[0].equals(paths[1])
    assert first.status == "unconverged"
    assert any("after only 19 draws" in warning for warning in first.warnings)


def test_a_run_stopped_in_warm_up_has_bands():
    fit = soft_box().run()
    fit.steps_per_snapshot = 5
    next(snapshot for snapshot in fit if snapshot.iteration > 20)
    path, exact = fit.stop().result["path"], pd.read_csv(REFERENCE / "soft_box" / "exact.csv")
    assert rms((np.interp(exact["time"], path["time"], path["mean"][:, 0]) - exact["mean"]) / exact["sd"]) < 0.5
    assert np.all(np.diff(path["quantiles"], axis=-1) >= 0)


@pytest.mark.parametrize(
    ("case", "method", "reason"), [("soft_box", "nuts", "soft box"), ("double_well", "slice", "not linear")]
)
def test_declines_with_the_reason(case, method, reason):
    with pytest.raises(InputError, match=reason):
        Study.load(REFERENCE / case / "study.toml", method).run()


OSCILLATOR = """
[data]
file = "data.csv"
time = "time"
series = "trial"
window = [100, 105]
[prior]
kind = "equations"
drift = { x = "v", v = "-x - v/2 + push*w" }
noise = { x = 0, v = "sigma" }
initial = { x = { mean = "push", sd = "spread" }, v = { mean = 0, sd = "spread" } }
[parameters]
push = 1
sigma = 1
spread = 1
tau = 1
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x + v/2"
sd = "tau"
[method]
steps = 16
"""


@pytest.mark.parametrize(
    ("scale", "spread", "tau", "missing"), [(1, 1, 0.3, 2), (1e6, 1e4, 1e-4, 2), (1e-6, 0, 5, 2), (1, 1, 1, 12)]
)
@pytest.mark.long
def test_nuts_agrees_with_kalman_in_two_dimensions(scale, spread, tau, missing):
    """With ties, gaps, a covariate and two series; the data weak, sharp or absent, and in any units."""
    generator = np.random.default_rng(0)
    time = 100 + np.array([0, 2.5, 2.5, 5, 1.2, 3.1, 0, 0.7, 1.9, 3.3, 4.1, 4.4])
    y = generator.normal(size=12) * scale
    y[2], y[12 - missing :] = y[1] + tau * scale, np.nan
    data = {"time": time, "trial": np.repeat(["a", "b"], 6), "y": y, "w": np.cos(time)}
    values = {"push": scale, "sigma": scale, "spread": spread * scale, "tau": tau * scale}
    exact, sampled = (
        run(set_values(make_study(OSCILLATOR + method, data=data), **values))
        for method in ('kind = "kalman"\naccuracy = 0', 'kind = "nuts"\ndraws = 300\nwarmup = 60')
    )
    assert_agrees(sampled, exact["path"]["time"].values, exact["path"]["mean"].values, exact["path"]["sd"].values)
    assert sampled["diagnostics"]["divergences"].sum() == 0


LEVEL = """
[data]
file = "data.csv"
time = "time"
[prior]
kind = "equations"
drift = { x = "0" }
noise = { x = "sigma" }
initial = { x = { mean = 1000, sd = 10000 } }
[parameters]
sigma = { start = 10, range = [0, inf] }
tau = { start = 300, prior = "LogNormal(4.5, 0.5)" }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x"
sd = "tau"
[method]
steps = 1
"""


@pytest.mark.parametrize("method", ["nuts", "slice"])
@pytest.mark.long
def test_learned_noises_agree_with_quadrature(method):
    generator, time = np.random.default_rng(1), np.arange(16.0)
    y = 900 + np.cumsum(generator.normal(0, 80, 16)) + generator.normal(0, 60, 16)
    grid = dict(zip(("sigma", "tau"), np.meshgrid(np.linspace(-9, 7, 240), np.linspace(1.5, 7, 80)), strict=True))
    sigma, tau = (np.exp(each)[..., None, None] for each in grid.values())
    covariance = 1e8 + sigma**2 * np.minimum.outer(time, time) + tau**2 * np.eye(16)
    log_density = -(np.linalg.slogdet(covariance)[1] + np.linalg.inv(covariance) @ (y - 1000) @ (y - 1000)) / 2
    log_density -= ((grid["sigma"] - np.log(10)) / 3) ** 2 / 2 + ((grid["tau"] - 4.5) / 0.5) ** 2 / 2
    weights = np.exp(log_density - log_density.max())

    study = make_study(LEVEL + f'kind = "{method}"', data={"time": time, "y": y})
    snapshot = study.run().finish()
    result = snapshot.result
    assert snapshot.status == "converged", snapshot.warnings
    assert any("sigma Normal(2.3, 3) on its log scale" in each and "tau" not in each for each in snapshot.warnings)
    for name, logs in grid.items():
        draws, figures = result["posterior"][name].values, result["diagnostics"].to_dataset().sel(parameter=name)
        assert draws.shape == (4, study.method.draws)
        assert abs(draws.mean() - np.average(np.exp(logs), weights=weights)) < ERRORS * figures["error"]
        assert result["parameters"]["estimate"].sel(parameter=name) == pytest.approx(draws.mean())
        assert result["parameters"]["sd"].sel(parameter=name) == pytest.approx(draws.std())
        assert_is_arviz(figures, draws[..., None])

    study.method.iterations = study.method.warmup + 100
    cut = study.run().finish().result
    assert cut["posterior"].sizes["draw"] == (cut["trace"]["warmup"] == 0).sum()
    assert np.isfinite(cut["posterior"]["sigma"]).all()


POSITIVE = """
[data]
window = [0, 1]
[prior]
kind = "equations"
drift = { x = "x/10", y = "-y" }
noise = { x = "0.3*x", y = 0 }
positive = ["x", "y"]
initial = { x = { mean = 0.5, sd = 1 }, y = { mean = 2, sd = 0 } }
[parameters]
floor = 0
[[likelihood]]
kind = "loss"
loss = "0*log(y - floor)"
[method]
kind = "nuts"
steps = 31
warmup = 100
acceptance = 0.95
"""


@pytest.mark.long
def test_positive_states_start_from_a_truncated_gaussian():
    """Geometric Brownian motion, beside a decay that has no noise."""
    start, time = scipy.stats.truncnorm(-0.5, np.inf, 0.5), np.linspace(0, 1, 32)
    mean = start.mean() * np.exp(time / 10)
    sd = np.sqrt(start.moment(2) * np.exp(0.29 * time) - mean**2)
    moments = np.column_stack([mean, 2 * np.exp(-time)]), np.column_stack([sd, 0 * sd])
    assert_agrees(run(make_study(POSITIVE)), time, *moments, kurtosis=7)


@pytest.mark.long
def test_a_failure_names_the_time():
    snapshot = set_values(make_study(POSITIVE), floor=1).run().finish()
    assert snapshot.status == "failed"
    assert "at time 0.7" in snapshot.failure  # Where 2 exp(-t) falls under 1.


def chains_of_many_kinds(count):
    """Good, heavy-tailed, antithetic and tied draws; then a random walk, chains apart, and one chain too narrow."""
    noise = np.random.default_rng(2).normal(size=(7, 4, count))
    narrow = noise[6] * np.array([[0.1], [1], [1], [1]])
    good = [noise[0], noise[1] / noise[0], noise[2] - 0.5 * np.roll(noise[2], 1, axis=1), noise[3].round(1)]
    return np.stack([*good, noise[4].cumsum(axis=1), noise[5] + np.arange(4)[:, None], narrow], axis=-1)


def assert_is_arviz(figures, draws):
    import arviz

    dataset = arviz.convert_to_dataset(draws)
    np.testing.assert_allclose(np.ravel(figures["r_hat"]), arviz.rhat(dataset)["x"], rtol=1e-8)
    for kind in ("bulk", "tail"):
        np.testing.assert_allclose(np.ravel(figures[f"ess_{kind}"]), arviz.ess(dataset, method=kind)["x"], rtol=1e-8)


@pytest.mark.parametrize("count", [5, 12, 33, 501])
def test_r_hat_and_the_bulk_and_tail_sample_sizes_are_arviz(count):
    draws = chains_of_many_kinds(count)
    assert_is_arviz(rank_diagnostics(draws)._asdict(), draws)


def test_the_compiled_verdict_catches_a_narrow_chain_in_the_path_and_in_the_parameters():
    draws = chains_of_many_kinds(320)
    arguments = draws.reshape(4, 32, 10, -1).mean(axis=2), draws.var(axis=(0, 1)), draws, draws
    with jax.enable_x64(True):
        compiled = jax.device_get(jax.jit(mixing)(*arguments))
    np.testing.assert_allclose(compiled, mixing(*arguments), rtol=1e-8)
    np.testing.assert_allclose(compiled[1].ess[[0, 4, 5]], effective_sample_size(draws)[[0, 4, 5]], rtol=1e-3)
    for each in compiled:
        assert_is_arviz(each._asdict(), draws)
        assert each.is_poor.tolist() == 4 * [False] + 3 * [True]


def test_a_long_path_is_ranked_at_spaced_nodes_in_every_state():
    draws = np.random.default_rng(4).normal(size=(4, 64, 1, 1500, 2))
    draws[0, ..., 1] /= 10
    thinned = draws.reshape(4, 64, -1)[..., ranked(draws.shape[2:])]
    blocks = draws.reshape(4, 32, 2, 1, 1500, 2).mean(axis=2)
    path, _ = mixing(blocks, draws.var(axis=(0, 1)), np.zeros((4, 64, 0)), thinned)
    assert np.isnan(path.ess_tail[0, 1::2]).all()
    np.testing.assert_allclose(path.r_hat[0, 1::2], split_gelman_rubin(draws)[0, 1::2])
    assert path.r_hat[0, ::2, 0].max() < 1.1 < path.r_hat[0, ::2, 1].min()


def test_the_record_has_the_moments_of_every_draw_and_the_quantiles_of_those_stored():
    draws = 1e6 + np.random.default_rng(3).exponential(size=(200, 4, 2))

    def record(draws):
        return jax.lax.scan(lambda record, each: (record.add(each, len(draws)), None), Record.empty(2), draws)[0]

    with jax.enable_x64(True):
        bands = jax.device_get(jax.jit(lambda draws: record(draws).bands())(draws))
    every = draws.reshape(-1, 2)
    np.testing.assert_allclose([bands.mean, bands.sd], [every.mean(axis=0), every.std(axis=0)], rtol=1e-8)
    np.testing.assert_allclose(bands.quantiles, np.quantile(every, LEVELS, axis=0, method="hazen").T, rtol=1e-13)
