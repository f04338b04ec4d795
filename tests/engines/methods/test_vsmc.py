"""Variational SMC and the priors in discrete time, against dense Gaussians and the reference problems."""

import numpy as np
import pytest
import scipy.stats

from explorer import InputError, Study, plots
from tests.support import condition, make_study, reference_errors, run, with_method

STUDY = """
data = { file = "rows.csv", time = "time", series = "series" }
parameters = { lambda = 0.9 }
likelihood = { kind = "loadings", columns = ["y"], matrix = [1, 1], sd = 1 }
[prior]
kind = "autoregression"
states = ["u", "v"]
matrix = "lambda"
noise = [[1, 0], [0.5, 1]]
"""
TIME = np.array([0, 1, 2, 5, 6, 7, 8.5, 9, 10, 11, 12, 13])  # Uneven: a step is from one row to the next.
VALUES = np.random.default_rng(0).normal(size=(3, len(TIME))).cumsum(axis=1) * 1.5
VALUES[0, 3] = np.nan


def sums(count=1):
    rows = {
        "time": np.tile(TIME, count),
        "y": VALUES[:count].ravel(),
        "series": np.repeat(list("abc"[:count]), len(TIME)),
    }
    return make_study(STUDY, rows=rows)


def dense(persistence, values):
    lags = np.subtract.outer(*[np.arange(len(TIME))] * 2)
    powers = np.tril(float(persistence) ** np.abs(lags))
    root = np.hstack([np.kron(powers[:, :1], np.eye(2)), np.kron(powers[:, 1:], [[1, 0], [0.5, 1]])])
    return condition(np.zeros(len(root)), root @ root.T, np.kron(np.eye(len(TIME)), [[1, 1]]), values, 1.0)


def test_kalman_is_exact_in_discrete_time():
    result, (mean, sd, evidence) = run(sums()), dense(0.9, VALUES[0])
    np.testing.assert_array_equal(result["path"]["time"], TIME)
    np.testing.assert_allclose([result["path"][key].values.ravel() for key in ("mean", "sd")], [mean, sd], atol=1e-9)
    assert result.attrs["log_evidence"] == pytest.approx(evidence) and "posterior_sde" not in result.children


@pytest.mark.long
def test_the_bound_stays_under_the_evidence_and_tightens_with_particles_and_with_training():
    evidence = dense(0.9, VALUES[0])[2]
    results = [run(with_method(sums(), kind="vsmc", proposal="linear", particles=count)) for count in (1, 30)]
    (one, first), (many, second) = (
        (evidence - each.attrs["log_evidence"], 3 * each.attrs["evidence_error"]) for each in results
    )
    assert one - first > many + second and -second < many < 0.5 and results[0].attrs["evidence_kind"] == "bound"
    assert evidence - results[0]["trace"]["objective"][:5].mean() > 2 * one


@pytest.mark.parametrize("case", ["ou_gaussian", pytest.param("double_well", marks=pytest.mark.long)])
def test_reference(case):
    """The bands come from 128 independent runs, so at worst a mean errs by 128^-0.5 sd, and an sd by 256^-0.5.

    A linear model's proposal is exact, and its bound tight. Otherwise, if a run's log evidence has the sd s, the bound
    lies s^2/2 under the evidence and has the standard error s/128^0.5. A useful guide keeps s under 0.5, which with
    three standard errors comes to 0.26.
    """
    errors = reference_errors(case, "vsmc")
    assert np.all(np.array(errors) <= (0.09, 0.065, 0.01 if case == "ou_gaussian" else 0.26)), errors


def learning(**method):
    study = sums(3)
    study.parameters["lambda"].param.update(start=0.5, learn=True, prior="Normal(0, 1)")
    return with_method(study, kind="vsmc", **method)


@pytest.mark.long
def test_minibatches_reach_the_exact_posterior_of_a_parameter():
    grid = np.linspace(0.3, 1.4, 221)
    logs = np.array([sum(dense(each, row)[2] for row in VALUES) for each in grid]) + scipy.stats.norm.logpdf(grid)
    weights = np.exp(logs) / np.exp(logs).sum()
    mean, evidence = weights @ grid, np.log(np.trapezoid(np.exp(logs), grid))
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    result = run(learning(batch=2))
    assert result["parameters"]["estimate"].item() == pytest.approx(mean, abs=0.25 * sd)
    assert result["parameters"]["sd"].item() == pytest.approx(sd, rel=0.2)
    assert -3 * result.attrs["evidence_error"] < evidence - result.attrs["log_evidence"] < 0.2
    assert result.attrs["evidence_parameters"] == "integrated"


@pytest.mark.long
def test_em_finds_the_maximum_on_the_training_series_and_scores_the_held_out_one():
    result = run(learning(family="em", held_out=1, proposal="linear", particles=100))
    grid, found = np.linspace(0.3, 1.4, 221), result["parameters"]["estimate"].item()
    training = [sum(dense(each, row)[2] for row in VALUES[1:]) for each in (found, *grid)]
    assert max(training) - training[0] < 0.1 and result["trace"]["training"][-1] == pytest.approx(training[0])
    assert result["trace"]["held_out"][-1] == pytest.approx(dense(found, VALUES[0])[2])
    assert "no sd" in result.attrs["warnings"]
    drawn = plots.held_out(result).values()[1].get(0).dimension_values(1)
    assert drawn[-1] == result["trace"]["held_out"][-1]


@pytest.mark.long
def test_conditional_smc_gives_a_density_between_the_proposal_and_the_posterior():
    """With one state and two nodes the pair is the whole path, so its density must have mass 1."""
    study = make_study(
        """
        data = { file = "rows.csv", time = "time" }
        prior = { kind = "autoregression", states = ["x"], matrix = 0.9, noise = 1 }
        likelihood = { kind = "gaussian", column = "y", mean = "x", sd = 0.7 }
        [method]
        kind = "vsmc"
        proposal = "blind"
        particles = 3
        resampling = "always"
        training_steps = 0
        runs = 512
        contours = [0]
        """,
        rows={"time": [0, 1], "y": [1.5, 2.5]},
    )
    result = run(study)
    found = result["contours"].to_dataset().isel(pair=0)
    first, second = found["value"].values
    ours, joint = (
        np.exp(found[key].values) * np.diff(first)[0] * np.diff(second)[0] for key in ("log_variational", "log_joint")
    )
    evidence = scipy.stats.multivariate_normal([0, 0], np.array([[1, 0.9], [0.9, 1.81]]) + 0.49 * np.eye(2)).pdf(
        [1.5, 2.5]
    )
    assert joint.sum() == pytest.approx(evidence, rel=1e-3)
    assert ours.sum() == pytest.approx(1, abs=0.25)  # The mean of 50 skewed runs.
    assert np.nanmin(plots.contours(result).values()[0].get(1).dimension_values(1)) < second.mean()
    mean, drawn = ours.sum(axis=0) @ second / ours.sum(), result["path"].to_dataset().isel(time=1, state=0)
    assert abs(mean - drawn["mean"]) < 0.25 * drawn["sd"] and mean < joint.sum(axis=0) @ second / joint.sum() - 0.3


def test_the_volatility_prior_has_its_covariance_and_its_stationary_start():
    document = Study.example("exchange_rates").to_dict()
    document["prior"]["states"] = ["AUD", "BRL", "CAD"]
    document["parameters"] |= {"mix[CAD,AUD]": 2.0}
    problem = Study.from_dict(document).prepare()[0]
    assert len(problem.learned) == 11 and "mix[AUD,CAD]" not in problem.parameters
    scope = problem.opening_scope()
    noise = np.array([[entry.on_host(scope) for entry in row] for row in problem.diffusion.noise_rows])
    np.testing.assert_allclose(noise @ noise.T, 0.09 * np.array([[1, 0, 2], [0, 1, 0], [2, 0, 5]]))
    sds = [each.on_host(scope) for each in problem.diffusion.initial_sds]
    np.testing.assert_allclose(np.square(sds), np.diag(noise @ noise.T) / (1 - 0.7**2))


@pytest.mark.long
def test_many_states_have_the_kalman_smoothers_answer():
    """Past six states, and sixteen formulas, the algebra takes other branches."""
    document = Study.example("regularisation").to_dict()
    document["simulate"] |= {"series": 1}
    document["parameters"] = {"A": 0.05, "B": 0.5, "B[y1,x1]": -1, "variance": 2}
    del document["variations"]
    study = Study.from_dict(document)
    exact, ours = (run(with_method(study, **each)) for each in ({"kind": "kalman", "paths": 0}, {"kind": "particle"}))
    matrix, loadings = np.full((10, 10), 0.05), np.full((3, 10), 0.5)
    loadings[0, 0] = -1
    root = sum(np.kron(np.eye(11, k=-lag), np.linalg.matrix_power(matrix, lag)) for lag in range(11))
    values = np.stack([exact["observed_data"][f"y{number}"] for number in (1, 2, 3)], axis=1).ravel()
    evidence = condition(np.zeros(110), root @ root.T, np.kron(np.eye(11), loadings), values, 2**0.5)[2]
    assert (exact.attrs["log_evidence"], ours.attrs["log_evidence"]) == pytest.approx((evidence, evidence))


@pytest.mark.parametrize(
    ("example", "settings", "words"),
    [
        ("soft_box", {"kind": "vsmc"}, "use a soft box"),
        ("nile", {"kind": "vsmc", "proposal": "linear"}, "needs a prior in discrete time"),
        ("nile", {"kind": "vsmc", "held_out": 1}, "no series is left"),
        ("nile", {"kind": "vsmc", "contours": [1]}, "outside the window"),
        ("explaining_away", {"kind": "grid"}, "in discrete time"),
        ("explaining_away", {"kind": "moments"}, "in discrete time"),
        ("random_jumps", {"kind": "mle"}, "the jumps are random"),
    ],
)
def test_refusals(example, settings, words):
    with pytest.raises(InputError, match=words):
        with_method(Study.example(example), **settings).check()


def test_a_prior_in_discrete_time_has_no_state_between_its_rows():
    study = Study.from_dict(Study.example("explaining_away").to_dict() | {"marginals": {"times": [0.5]}})
    with pytest.raises(InputError, match=r"no state at time 0\.5"):
        study.check()
