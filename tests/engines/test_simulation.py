"""Simulated data against the model's own moments, within four Monte Carlo standard errors."""

import numpy as np
import pytest

from explorer import InputError, Study
from tests.support import make_study, set_values


def assert_mean(values, expected):
    values = np.asarray(values, float)
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(values.size)


def simulated(text):
    problem, _ = make_study(text).prepare()
    return problem


def test_every_kind_of_data_from_one_path():
    problem = simulated("""
        [[data]]
        name = "rows"
        window = [0, 2]
        [[data]]
        name = "events"
        kind = "events"
        [simulate]
        series = 300
        points = 4
        [prior]
        kind = "ou"
        rate = 2
        mean = 1
        sigma = 1
        [[likelihood]]
        kind = "gaussian"
        column = "y"
        mean = "3*x"
        sd = 0.5
        [[likelihood]]
        kind = "poisson"
        column = "n"
        rate = "exp(x)"
        exposure = 2
        [[likelihood]]
        kind = "loss"
        loss = "(s - x)^2/(2*0.3^2)"
        [[likelihood]]
        kind = "cox"
        intensity = { a = "exp(x)", b = "t" }
    """)
    rows, events = problem.tables
    state = np.concatenate(
        [np.interp(rows.time[:4], time, path[:, 0]) for time, path in zip(*problem.truth[:2], strict=True)]
    )
    assert_mean(state[::4], 1)
    assert_mean((state[::4] - 1) * (state[1::4] - 1), np.exp(-1) / 4)
    assert_mean((rows.column("y") - 3 * state) ** 2, 0.25)
    assert_mean(rows.column("n") - 2 * np.exp(state), 0)
    assert_mean((rows.column("s") - state)[::4] ** 2, 0.09 / 0.5)
    assert_mean(
        [np.sum((events.series == label) & (events.marks == "a")) for label in problem.series], 2 * np.exp(1.125)
    )
    assert_mean(events.time[events.marks == "b"], 4 / 3)


@pytest.mark.long
def test_a_square_root_diffusion_that_reaches_zero_stays_positive_with_the_right_moments():
    problem = simulated("""
        [data]
        window = [0, 1]
        [simulate]
        series = 600
        [prior]
        kind = "equations"
        drift = { x = "0.3 - x" }
        noise = { x = "sqrt(x)" }
        positive = ["x"]
        initial = { x = { mean = 0, sd = 1 } }
    """)
    path, start = problem.truth.path[..., 0], np.sqrt(2 / np.pi)
    assert path.min() > 0
    assert_mean(path[:, 0], start)
    expected = 0.3 + (path[:, 0] - 0.3) / np.e
    assert_mean(path[:, -1] - expected, 0)
    assert_mean((path[:, -1] - expected) ** 2, start * (1 / np.e - np.e**-2) + 0.15 * (1 - 1 / np.e) ** 2)


@pytest.mark.long
def test_a_simulated_path_passes_the_gates():
    study = Study.from_dict(Study.example("soft_box").to_dict() | {"simulate": {}})
    truth = study.prepare()[0].truth
    assert np.abs(np.interp([0.3333, 0.6667], truth.time[0], truth.path[0, :, 0])).max() <= 0.25


def test_the_data_follow_the_seed_and_the_truth_but_not_the_starting_values():
    def data(study):
        return study.prepare()[0].tables[0].column("y")

    first = data(Study.example("oscillator"))
    np.testing.assert_array_equal(data(set_values(Study.example("oscillator"), k=3)), first)
    other = Study.example("oscillator")
    other.seed = 1
    assert not np.allclose(data(other), first)


def test_an_explosion_is_refused_with_its_time():
    with pytest.raises(InputError, match=r"overflowed.* at time 1(\.0\d*)?\. "):
        simulated("""
            [data]
            window = [0, 2]
            [simulate]
            [prior]
            kind = "equations"
            drift = { x = "x^2" }
            noise = { x = 0 }
            initial = { x = { mean = 1, sd = 0 } }
        """)


def test_the_preview_of_a_nonlinear_prior_has_its_moments():
    path = make_study("""
        [data]
        window = [0, 2]
        [prior]
        kind = "equations"
        drift = { x = "0.1*x" }
        noise = { x = "0.2*x" }
        positive = ["x"]
        initial = { x = { mean = 1, sd = 0 } }
    """).preview()["path"]
    sd = np.exp(0.2) * np.sqrt(np.expm1(0.08))
    assert float(path["mean"][-1, 0]) == pytest.approx(np.exp(0.2), abs=4 * sd / 20)
    assert float(path["sd"][-1, 0]) == pytest.approx(sd, rel=0.2)
