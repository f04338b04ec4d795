"""Hawkes processes, against sums over pairs of events and adaptive quadrature."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats

from explorer import InputError, Study
from tests.support import REFERENCE, make_study, reference_errors, run, with_method

TYPES, DECAYS = ["a", "b", "quiet"], np.array([0.7, 25.0])
STUDY = """
[data]
file = "events.csv"
kind = "events"
time = "time"
mark = "type"
window = [{start}, {end}]
[parameters]
mu = 0.4
"mu[b]" = 0.9
alpha = 0
nu = 0.3
[[likelihood]]
kind = "hawkes"
types = ["a", "b", "quiet"]
baseline = "mu[]"
branching = "alpha[]"
decay = [0.7, 25]
"""


def random_case(seed, start=0.0, low=0.0):
    """With ties, within a type and across types, and an event at each end of the window."""
    generator = np.random.default_rng(seed)
    time = np.append(generator.uniform(0, 20, 37).round(1), [0, 20, 20])
    mark, alpha = generator.integers(0, 2, len(time)), generator.uniform(low, 0.15, (3, 3, 2))
    columns = {"time": start + time, "type": np.array(TYPES)[mark]}
    document = make_study(STUDY.format(start=start, end=start + 20)).to_dict()
    document["parameters"] |= {
        f"alpha[{TYPES[i]},{TYPES[j]},{b + 1}]": alpha[i, j, b] for i, j, b in np.ndindex(3, 3, 2)
    }
    study = make_study(Study.from_dict(document).to_toml(), events=columns)

    def inner(at):
        kernels = DECAYS * np.exp(-np.outer((at - time).clip(0), DECAYS)) * (time < at)[:, None]
        return np.array([0.4, 0.9, 0.4]) + np.einsum("ikb,kb->i", alpha[:, mark], kernels)

    return study, time, mark, inner


def direct(time, mark, rates):
    edges = np.unique([0, *time, 20])
    integral = sum(scipy.integrate.quad_vec(rates, *ends)[0].sum() for ends in zip(edges, edges[1:], strict=False))  # noqa: RUF007
    return sum(np.log(rates(at)[which]) for at, which in zip(time, mark, strict=True)) - integral


@pytest.mark.parametrize(("seed", "start"), [(0, 0.0), (1, -7.0), (2, 34200.0)])
def test_the_linear_likelihood_and_intensity_match_a_double_sum(seed, start):
    study, time, mark, rates = random_case(seed, start)
    result = run(study)
    assert (result.attrs["method"], result.attrs["evidence_kind"]) == ("mle", "exact")
    assert result.attrs["log_evidence"] == pytest.approx(direct(time, mark, rates), abs=1e-7)
    assert list(result["path"]["state"].values) == TYPES
    at = np.append(np.random.default_rng(seed).uniform(0, 20, 200), time)
    found = result["path"]["mean"].interp(time=start + at)
    np.testing.assert_allclose(found, [rates(each) for each in at], rtol=0.01)
    first = np.sort(time[mark == 0])[:2]
    integral = scipy.integrate.quad(lambda at: rates(at)[0], *first, points=time[time < first[1]], limit=200)[0]
    assert result["rescaling"]["uniform"][1] == pytest.approx(1 - np.exp(-integral), abs=1e-6)


def softened(study, inner):
    study.likelihoods[0].softplus = "nu"
    return lambda at: 0.3 * np.logaddexp(0, inner(at) / 0.3)


def test_the_quadrature_of_a_softplus_with_inhibition_is_exact_or_says_that_it_is_not():
    study, time, mark, inner = random_case(3, low=-0.3)
    exact, result = direct(time, mark, softened(study, inner)), run(study)
    assert result.attrs["log_evidence"] == pytest.approx(exact, abs=1e-4)
    assert "quadrature" not in result.attrs["warnings"]
    study.likelihoods[0].param.update(quadrature=2, decay=[0.7, 1e4])
    assert 'raise "quadrature"' in run(study).attrs["warnings"]


@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.long
def test_a_hidden_baseline_that_is_known_gives_the_same_likelihood(is_soft):
    study, time, mark, rates = random_case(4, low=-0.3 * is_soft)
    rates = softened(study, rates) if is_soft else rates
    document = study.to_dict() | {"prior": {"kind": "brownian", "sigma": 0, "initial": {"x": {"mean": 0, "sd": 1e-5}}}}
    document["likelihood"][0]["baseline"] = "mu[]*exp(x)"
    hidden = Study.from_dict(document)
    hidden.files = study.files
    result = run(hidden)
    assert result.attrs["log_evidence"] == pytest.approx(direct(time, mark, rates), abs=0.01)
    np.testing.assert_allclose(result["intensity"]["mean"].interp(time=time), [rates(at) for at in time], rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "limits"),
    [
        ("ep", (0.02, 0.03, 0.2)),
        ("grid", (0.01, 0.01, 0.02)),
        ("particle", (0.1, 0.1, 0.5)),
        ("moments", (0.02, 0.03, 0.2)),
    ],
)
def test_reference(method, limits):
    assert np.all(np.array(reference_errors("cox_hawkes", method)) <= limits)
    with_method(Study.load(REFERENCE / "cox_hawkes" / "study.toml"), kind="nuts").check()


def simulated(alpha=0.5, end=150):
    return Study.from_dict(
        {
            "data": {"kind": "events", "window": [0, end]},
            "simulate": {"parameters": {"mu": 1, "alpha": alpha, "beta": 4}},
            "parameters": {name: {"start": 0.3} for name in ("mu", "alpha", "beta")},
            "likelihood": {"kind": "hawkes", "baseline": "mu", "branching": "alpha", "decay": "beta"},
        }
    )


def test_the_fit_is_the_maximum_of_the_double_sum():
    result = run(simulated())
    time = result["observed_data"]["time"].values
    lags = time[:, None] - time

    def cost(logs):
        mu, alpha, beta = np.exp(logs)
        rates = mu + alpha * beta * np.sum(np.exp(-beta * lags.clip(0)) * (lags > 0), axis=1)
        return 150 * mu + alpha * np.sum(1 - np.exp(-beta * (150 - time))) - np.log(rates).sum()

    best = scipy.optimize.minimize(cost, np.log([1, 0.5, 4]))
    np.testing.assert_allclose(result["parameters"]["estimate"], np.exp(best.x), rtol=1e-3)
    path = result["path"].to_dataset().isel(time=0, state=0)
    assert (path["mean"].item(), path["sd"].item()) == pytest.approx(
        tuple(result["parameters"][key][0].item() for key in ("estimate", "sd"))
    )


@pytest.mark.long
def test_the_closed_form_for_fixed_decays_has_the_fit_and_the_band_of_the_general_one():
    """A baseline that names `t` takes the general path. There are ties, two series, and a prior."""
    generator, results = np.random.default_rng(3), []
    time = np.repeat(generator.uniform(0, 19, 40), 3) + generator.exponential(0.1, 120)
    columns = {"time": time.round(2), "type": generator.choice(["a", "b"], 120), "day": np.repeat([1, 2], 60)}
    for baseline in ("mu[]", "mu[] + 0*t"):
        document = make_study(STUDY.format(start=0, end=20)).to_dict()
        document["data"]["series"] = "day"
        document["likelihood"][0] |= {"types": ["a", "b"], "baseline": baseline, "decay": [8]}
        document["parameters"] = {"mu": {"start": 1, "prior": "Gamma(2, 1)"}, "alpha": {"start": 0.1, "range": [0, 1]}}
        results.append(run(make_study(Study.from_dict(document).to_toml(), events=columns)))
    for name, tolerance in {"parameters/estimate": 1e-3, "parameters/sd": 0.01, "path/quantiles": 0.01}.items():
        np.testing.assert_allclose(results[0][name], results[1][name], rtol=tolerance)
    np.testing.assert_allclose(results[0]["rescaling/uniform"], results[1]["rescaling/uniform"], atol=1e-4)


def test_a_full_rank_law_has_the_spread_and_the_correlation_of_the_likelihood():
    exact, ours = run(simulated()), run(with_method(simulated(), kind="vsmc", family="full-rank", particles=1))
    np.testing.assert_allclose(ours["parameters"]["sd"], exact["parameters"]["sd"], rtol=0.2)
    correlations = [np.corrcoef(each["posterior"]["mu"], each["posterior"]["alpha"])[0, 1] for each in (exact, ours)]
    assert correlations[0] < -0.4 and correlations[1] == pytest.approx(correlations[0], abs=0.12)


def test_a_branching_with_no_range_stops_at_zero():
    study = simulated()
    study.simulate, study.data[0].file, study.data[0].time = None, "even.csv", "time"
    study.files.uploads["even.csv"] = "\n".join(["time", *map(str, np.arange(0.25, 150, 0.5))]).encode()
    study.parameters["beta"].param.update(start=4, learn=False)
    np.testing.assert_allclose(run(study)["parameters"]["estimate"], [2, 0], atol=1e-4)


def test_thinned_events_rescale_to_uniform_intervals_under_the_truth():
    study = simulated(end=3000)
    for name, value in study.simulate.parameters.items():
        study.parameters[name].param.update(start=value, learn=False)
    uniform = run(study)["rescaling"]["uniform"]
    assert len(uniform) == pytest.approx(6000, abs=4 * (3000 / 0.5**3) ** 0.5)
    assert scipy.stats.kstest(uniform, "uniform").pvalue > 0.001


def test_an_explosion_ends_at_the_cap_with_its_cause():
    with pytest.raises(InputError, match=r"limit of 2,000,000 events.*branching ratio is 1.5"):
        simulated(alpha=1.5).check()


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("decay", [1, -2], "A decay must be positive, but is -2"),
        ("decay", "t", "Only the baseline may change with time"),
        ("branching", -0.1, "With no softplus link, a branching must be zero or more"),
        ("branching", [[1, 2], [3, 4]], "3 by 3 by 2"),
        ("branching", "gamma[]", "Unknown name 'gamma'"),
        ("baseline", -1, "The baseline must be zero or more"),
        ("types", ["a", "c"], "Events of type 'b' have no baseline"),
        ("jump_sd", 0.1, "Random jumps need a softplus"),
    ],
)
def test_refusals(key, value, words):
    study = random_case(0)[0]
    setattr(study.likelihoods[0], key, value)
    with pytest.raises(InputError, match=words):
        study.check()


def test_only_a_hawkes_process_does_without_a_prior():
    document = Study.example("coal").to_dict()
    del document["prior"]
    with pytest.raises(InputError, match="Give a prior"):
        Study.from_dict(document).check()
    with pytest.raises(InputError, match=r"no hidden state\. It can be fitted by mle and vsmc"):
        with_method(simulated(), kind="ep").check()


def test_random_jumps_have_the_evidence_of_a_direct_average():
    time, generator = np.array([0.3, 0.5, 0.5, 0.6, 1.4, 1.5]), np.random.default_rng(0)
    study = make_study(
        """
        data = { file = "events.csv", kind = "events", time = "time", window = [0, 2] }
        likelihood = { kind = "hawkes", baseline = 1, branching = 0.2, decay = 4, softplus = 0.5, jump_sd = 1 }
        method = { kind = "vsmc", particles = 500, training_steps = 40 }
        """,
        events={"time": time},
    )
    jumps, grid = generator.normal(0.2, 1, (20_000, len(time))), (np.arange(400) + 0.5) / 200

    def rates(at):
        lags = at - time[:, None]
        return 0.5 * np.logaddexp(0, 2 * (1 + jumps @ (4 * np.exp(-4 * lags.clip(0)) * (lags > 0))))

    weights = rates(time).prod(axis=1) * np.exp(-rates(grid).sum(axis=1) / 200)
    result = run(study)
    error = np.hypot(weights.std() / weights.mean() / len(weights) ** 0.5, result.attrs["evidence_error"])
    assert result.attrs["log_evidence"] == pytest.approx(np.log(weights.mean()), abs=4 * error)
    found = result["path"].to_dataset().interp(time=1.0).isel(state=0)
    assert abs(found["mean"] - weights @ rates(np.ones(1))[:, 0] / weights.sum()) < 4 * found["sd"] / 32**0.5
