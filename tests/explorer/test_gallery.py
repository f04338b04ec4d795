import subprocess
import sys
import tomllib
from dataclasses import replace

import pytest

from engines.inference.capabilities import resolved
from explorer import Study
from explorer.gallery import FACTS_FILE, catalogue, search
from explorer.samples import OPENING_EXAMPLE, study_files

FACTS = tomllib.loads(FACTS_FILE.read_text("utf-8"))
ENTRIES = {name: entry for group in FACTS["group"] for name, entry in group["examples"].items()}


def found(query):
    return {example.name for example in search(query)}


def test_the_catalogue_has_every_example_once_and_the_opening_one_first():
    names = [example.name for example in catalogue()]
    assert sorted(names) == sorted(study_files())
    assert names[0] == OPENING_EXAMPLE


@pytest.mark.parametrize("example", catalogue(), ids=lambda example: example.name)
def test_an_entry_agrees_with_its_study(example):
    study, entry = Study.example(example.name), ENTRIES[example.name]
    method = study.method.build()
    if method.kind == "auto":
        method, _ = resolved(method, study.prepare()[0])
    compared = study.comparison.table()["methods"] if study.comparison else []
    assert entry["methods"] == [method.kind, *compared]
    assert set(entry["likelihoods"]) == {likelihood.table()["kind"] for likelihood in study.likelihoods}
    assert (example.title, example.methods[0]) == (study.title, method.kind)
    assert all(example in search(kind) for kind in entry["methods"] + entry["likelihoods"])
    assert len(example.line) <= 90 and example.line.endswith(".")
    assert example.seconds > 0


def test_a_variant_is_folded_under_a_card_of_its_own_group():
    cards = {(example.group, example.name) for example in catalogue() if not example.variant_of}
    folded = {(example.group, example.variant_of) for example in catalogue() if example.variant_of}
    assert folded and folded <= cards


def test_a_search_finds_by_likelihood_paper_and_method():
    hawkes = {"hidden_baseline", "order_book", "random_jumps", "ridgecrest_etas", "ridgecrest_hawkes", "rival_peaks"}
    assert found("Hawkes") == hawkes
    assert found("Cseke, Opper") == {"coupled_cox", "grasshopper", "soft_box", "soft_box_slice", "trials"}
    assert found("poisson particle filter") == {"square_root"}
    assert not found("hawkes nile")


def test_the_start_of_a_word_is_enough_unless_it_names_a_method():
    assert found("hawk") == found("hawkes")
    assert "epidemic" in found("epi") - found("ep")
    assert found("EP") == found("expectation propagation")


@pytest.mark.parametrize("query", ["", "  ", "(*"])
def test_a_search_without_words_finds_everything_in_order(query):
    assert search(query) == list(catalogue())


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(0.2, "about 1 s"), (5, "about 5 s"), (50, "about 50 s"), (59.9, "about 1 min"), (100, "about 2 min")],
)
def test_a_duration_is_in_rough_words(seconds, words):
    assert replace(catalogue()[0], seconds=seconds).duration == words


def test_the_catalogue_needs_neither_jax_nor_panel():
    code = "import sys, explorer.gallery as g; g.search('ep'); assert not {'jax', 'panel'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
