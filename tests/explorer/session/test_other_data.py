"""Uploads and pastes, whatever study came before."""

import pytest

from explorer import Study
from explorer.exports import link
from explorer.exports.carried import is_pasted, own_files
from explorer.exports.script import script
from explorer.samples import data_files
from explorer.session.edits import Edits
from explorer.session.opening import Opening, from_link

DEPTHS = b"t,depth\n1,0.002\n2,0.004\n3,0.003\n"
FLOWS = data_files()["nile.csv"].read_bytes().replace(b"1120", b"1500")


def test_a_model_that_was_only_opened_gives_way_and_can_be_had_back():
    study = Study.from_data(FLOWS)
    labels, edits = study.labels, Edits(study)
    edits.upload(study.data[0], "depths.csv", DEPTHS)
    assert study.parameters["tau"].start < 0.01 and study.labels == {"x": "depth"} and not edits.caution
    edits.restore_model()
    assert study.labels == labels and "other data" in edits.caution


@pytest.mark.parametrize("name", ["mine.csv", "other.csv"])
def test_an_edited_model_is_kept_with_a_caution(name):
    edits = Edits(study := Study.example("coal"))
    edits.upload(study.data[0], "mine.csv", FLOWS)
    edits.set(study.prior, "drift", 1)
    assert not edits.caution
    edits.upload(study.data[0], name, DEPTHS)
    assert study.prior.drift == 1 and "other data" in edits.caution and study.labels == {}
    edits.propose(edits.modelled_column())
    assert not edits.caution


@pytest.mark.parametrize("content", [b"3\n1\n4\n1.5\n", b"1\n2\n4.5\n", b"date,cases\n2020-01-01,3\n2020-01-02,5\n"])
def test_a_paste_is_read_the_same_after_any_study(content):
    readings = []
    for name in ("coal", "nile", "bike_mornings", "double_well"):
        for is_edited in (False, True):
            edits = Edits(study := Study.example(name))
            if is_edited:
                edits.add_parameter("gain")
            edits.paste(study.data[0], content)
            readings.append(study.data[0].values())
    assert all(each == readings[0] for each in readings)


def test_a_list_that_was_read_as_measurements_can_be_made_events():
    edits = Edits(study := Study.example("coal"))
    edits.paste(study.data[0], b"3\n1\n4\n1.5\n")
    edits.set(study.data[0], "kind", "events")
    assert sorted(study.prepare()[0].tables[0].time) == [1, 1.5, 3, 4]


def test_an_upload_never_takes_a_samples_place():
    edits = Edits(study := Study.example("nile"))
    edits.upload(study.data[0], "nile.csv", FLOWS)
    assert study.files.uploads == {"uploaded/nile.csv": FLOWS}
    assert "Path('nile.csv')" in script(study.to_toml(), own_files(study))
    (later := Opening(Study.example("nile"))).adopt({"nile.csv": FLOWS})
    assert later.study.files.uploads == {"uploaded/nile.csv": FLOWS}


@pytest.mark.parametrize("name", ["nile.csv", "uploaded/nile.csv", "pasted.txt"])
def test_a_file_that_a_link_lacks_is_supplied_and_the_settings_stay(name):
    study = Study.example("nile")
    study.data[0].param.update(file=name, keep="year > 1880")
    opened = from_link(link.pack(study.to_toml(), [name]), Opening(study), {})
    edits, source = Edits(opened.study, opened.expected), opened.study.data[0]
    if is_pasted(name):
        edits.paste(source, FLOWS)
    else:
        edits.upload(source, "nile.csv", FLOWS)
    assert opened.study.to_toml() == study.to_toml() and opened.study.files.uploads == {name: FLOWS}
    assert not edits.caution


def test_a_paste_of_other_columns_is_not_taken_for_the_one_awaited():
    study = Study.example("nile")
    study.data[0].file = "pasted.txt"
    Edits(study).paste(study.data[0], DEPTHS)
    assert study.prepare()[0].likelihoods[0].column == "depth"


@pytest.mark.parametrize("note", [b'"""\\\r\n# \xc3\xa9', b"\xe9"])
def test_the_script_holds_a_pasted_table(note):
    edits = Edits(study := Study.example("nile"))
    edits.paste(study.data[0], content := b"# " + note + b"\n" + DEPTHS)
    names = {}
    exec(script(study.to_toml(), own_files(study)).partition("result = ")[0], names)
    assert names["study"].files.uploads == {"pasted.txt": content}


def test_a_moved_slider_does_not_keep_an_example_for_other_data():
    edits = Edits(study := Study.example("nile"))
    study.parameters["sigma"].param.update(start=180, learn=False)
    edits.upload(study.data[0], "depths.csv", DEPTHS)
    assert study.parameters["sigma"].start < 0.01 and not edits.caution


def test_a_model_that_is_kept_reads_the_measured_column_and_not_a_flag():
    edits = Edits(study := Study.example("nile"))
    edits.set(study.likelihoods[0], "mean", "2*x")
    edits.upload(study.data[0], "depths.csv", b"t,flag,depth\n1,0,0.2\n2,1,0.4\n3,0,0.3\n4,0,0.1\n")
    assert study.likelihoods[0].column == "depth"
