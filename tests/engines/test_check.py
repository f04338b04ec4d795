"""Check, both ways: it passes good fits and catches bad ones. And the filters that other methods lead."""

import numpy as np
import pytest
import xarray as xr

from engines.analyses.check.gaps import Band, gaps
from engines.analyses.check.references import references
from explorer import InputError, Study, fit, load, save
from tests.support import REFERENCE, errors_of, rms, run, with_method


def case(name, **method):
    study = Study.load(REFERENCE / name / "study.toml")
    return with_method(study, **method) if method else study


def verdict(running, **keys):
    *_, last = running.follow("verdict", **keys)
    return last.result["verdict"]


def finished(study):
    running = study.run()
    running.finish()
    return running


def stopped_after(study, iterations):
    running = study.run()
    running.steps_per_snapshot = 1
    next(each for each in running if each.iteration >= iterations)
    assert running.stop().status == "stopped"
    return running


@pytest.mark.long
@pytest.mark.parametrize(("name", "leader"), [("log_cox", "ep"), ("root_counts", "moments")])
def test_a_led_filter_is_exact_where_its_leader_is_not(name, leader):
    result = run(case(name, kind="particle", proposal=leader))
    mean, sd, evidence = errors_of(result, name)
    assert mean < 0.06 and sd < 0.05 and evidence < 0.1 and result.attrs["evidence_error"] < 0.03
    assert result.attrs["method"] == "particle" and result.attrs["evidence_kind"] == "estimate"


@pytest.mark.long
def test_a_networks_fit_is_judged_by_the_filter_that_it_leads():
    folder = REFERENCE.parent / "formats"
    document = Study.from_toml(xr.load_datatree(folder / "neural_network_1.nc").attrs["study"]).to_dict()
    document["simulate"] |= {"series": 1, "seed": 7}
    document["method"] |= {"network": "neural_network_1.nc", "training_steps": 0}
    running = finished(Study.from_dict(document, folder))
    assert references(running.latest, running.problem, "particle", None)[0][0].proposal == "neural"
    led, exact = (verdict(running, reference=each) for each in ("particle", "grid"))
    assert led.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.05)
    assert rms((led["reference_mean"] - exact["reference_mean"]) / exact["reference_sd"].clip(1e-9)) < 0.06


def test_a_leader_that_cannot_take_the_model_says_why():
    with pytest.raises(InputError, match="ep cannot lead it, as the noise depends on the state"):
        case("growth", kind="particle", proposal="ep").check()


@pytest.mark.long
def test_a_filter_stopped_before_it_began_says_whose_bands_it_has():
    ended = stopped_after(case("log_cox", kind="particle", proposal="ep"), 2).latest
    assert "those of ep" in ended.warnings[0]


@pytest.mark.parametrize("reference", ["grid", "particle"])
@pytest.mark.long
def test_a_good_approximation_passes(reference):
    found = verdict(finished(case("log_cox")), reference=reference)
    assert found.attrs["outcome"] == "good" and found.attrs["reference"] == reference
    assert found.attrs["log_evidence"] == pytest.approx(222.2957, abs=0.1)


@pytest.mark.long
def test_a_good_filter_passes_and_one_with_five_particles_does_not():
    assert verdict(finished(case("log_cox", kind="particle"))).attrs["outcome"] == "good"
    found = verdict(finished(case("log_cox", kind="particle", particles=5)))
    assert found.attrs["outcome"] == "poor" and "log evidence (estimate) is" in found.attrs["words"]


@pytest.mark.long
def test_a_slight_fault_is_named_without_condemning_the_fit():
    found = verdict(finished(Study.example("double_well")))
    assert found.attrs["outcome"] == "fair" and "too narrow near" in found.attrs["words"]


def test_a_run_stopped_early_is_caught():
    found = verdict(stopped_after(case("log_cox"), 2))
    assert found.attrs["outcome"] == "poor" and "was stopped" in found.attrs["words"]


@pytest.mark.long
def test_bands_that_are_exact_for_unfinished_parameters_are_caught():
    study = Study.example("nile")
    assert verdict(finished(study)).attrs["outcome"] == "good"
    study.parameters["tau"].start = 20
    found = verdict(stopped_after(study, 1))
    assert found.attrs["outcome"] == "poor" and "and should be" in found.attrs["words"]
    assert float(found["excess"].max()) < 0.1


@pytest.mark.long
def test_a_gaussian_band_on_two_peaks_is_caught_and_the_verdict_is_saved(tmp_path):
    save(fit(Study.example("checked")), tmp_path / "result.nc")
    found = load(tmp_path / "result.nc")["verdict"]
    assert found.attrs["outcome"] == "poor" and "too narrow near t = " in found.attrs["words"]


def test_it_says_when_it_cannot_tell():
    found = verdict(finished(case("log_cox")), reference="kalman")
    assert found.attrs["outcome"] == "unknown" and "Not the Kalman smoother" in found.attrs["words"]
    with pytest.raises(InputError, match="ended with bands"):
        case("log_cox").run().follow("verdict")


def band(mean, sd, standard=(-1.645, -0.674, 0, 0.674, 1.645)):
    return Band(*(np.full((1, 1, 1), each) for each in (mean, sd)), np.array([[[mean + sd * np.array(standard)]]]))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_each_gap_is_measured_apart_and_free_of_units(unit):
    found = gaps(band(3.5 * unit, 0.88 * unit), band(3 * unit, unit), 0)
    assert [found[kind].size.item() for kind in found] == pytest.approx([0.5, -0.12, 0], abs=1e-9)
    two_peaks = gaps(band(0, unit), band(0, unit, (-1.25, -0.98, 0, 0.98, 1.25)), 0)
    assert [two_peaks[kind].excess.item() > 1 for kind in two_peaks] == [False, False, True]
