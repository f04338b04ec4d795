"""What passes between the page and the browser."""

import math
import threading

from explorer.data import limits
from explorer.samples import data_files
from tests.explorer.panels.driver import PATIENCE, file_part

TABLE = data_files()["nile.csv"].read_bytes().replace(b"1120", b"1500")


def test_a_file_comes_in_parts(page):
    assert page.upload("upload a file", "mine.csv", TABLE, part_bytes=400) == math.ceil(len(TABLE) / 400) > 2
    assert page.study.data[0].file == "mine.csv" and page.study.files.uploads["mine.csv"] == TABLE


def test_a_file_over_the_limit_is_refused_at_its_first_part(page, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "bytes", len(TABLE) + 100)
    assert page.upload("upload a file", "large.csv", TABLE * 2, part_bytes=400) == 1
    page.send(page.control("upload a file"), "file", file_part("large.csv", TABLE * 2, 400, 400))
    assert "large.csv has more than the limit" in page.errors and not page.study.files.uploads


def test_an_upload_is_let_go_when_its_menu_closes(page):
    page.menu("Open")
    page.send(page.control("Choose a file, or drop one here"), "file", file_part("a.toml", TABLE, 0, 400))
    assert page.frames[-1]["is_receiving"]
    page.send(page.part("menu"), "dismiss")
    assert not page.frames[-1]["is_receiving"]


def test_arrays_are_sent_again_only_to_a_viewer_that_asks(page):
    first = set(page.frames[-1]["arrays"])
    page.press("Share")
    assert set(page.frames[-1]["arrays"]) == first and not page.frames[-1]["new_arrays"]
    start = len(page.frames)
    page.run()
    for before, frame in zip(page.frames[start - 1 :], page.frames[start:], strict=False):
        assert set(frame["new_arrays"]) == set(frame["arrays"]) - set(before["arrays"])
    assert set(page.frames[-1]["arrays"]) - first
    page.send(None, "greet")
    assert sorted(page.frames[-1]["new_arrays"]) == page.frames[-1]["arrays"]


def test_malformed_events_change_nothing(page, caplog):
    page.run()
    page.menu("Gallery")
    study, words = page.study.to_toml(), page.tree.text
    sound = page.event(page.control("tau value"), "enter", "77")
    events = [None, [], "press", sound | {"number": "one"}, sound | {"at": []}, sound | {"kind": "shake"}]
    events += [{key: value for key, value in sound.items() if key != missing} for missing in sound]
    place = {"x": 1900, "y": 0, "x_view": [1871, 1970], "y_view": [0, 1], "aspect": 3}
    for node, kind, values in [
        (page.control("sigma"), "slide", ["-1", "201", "1e9", "", None, [5]]),
        (page.control("tau value"), "enter", [None, 5, math.nan, ["5"]]),
        (page.control("drift 1 formula"), "draft", [None, {}]),
        (page.control("Search the gallery"), "enter", [None, 5]),
        (page.control("method"), "enter", ["unheard of", []]),
        (page.control("Simulate data"), "enter", ["no", None]),
        (page.control("upload a file"), "file", [None, {}, file_part("a.csv", TABLE) | {"offset": "0"}]),
        (page.figure("bands 0"), "zoom", [None, [1], ["a", "b"]]),
        (page.figure("bands 0"), "pick", [None, {}, place | {"x": math.nan}, place | {"x_view": 1}]),
    ]:
        events += [page.event(node, kind, value) for value in values]
    for event in events:
        page.post(event)
    page.settle()
    assert (page.study.to_toml(), page.tree.text) == (study, words) and not page.session.picked
    assert "Unexpected" not in caplog.text
    page.slide("sigma", 5)
    assert page.status.endswith("converged (refit)")


def test_a_users_text_stays_text(page):
    markup = "<b>bold</b> & <i>"
    page.upload("upload a file", "<b>.csv", f"t,{markup}\n1,2\n2,4\n3,3\n".encode())
    page.study.title = page.study.description = markup
    page.settle()
    page.enter("seed", markup)
    assert page.part("study-name").children == page.part("description").children == [markup]
    assert markup in page.errors and markup in page.words("preview") and page.value("seed") == markup
    assert not any("html" in name.lower() for node in page.tree.walk() for name in node.attributes)


def test_reading_a_slow_file_holds_up_nobody_else(page, visit, monkeypatch):
    other, began, may_end = visit("nile"), threading.Event(), threading.Event()
    upload = page.session.edits.upload

    def slow_upload(*arguments):
        began.set()
        assert may_end.wait(PATIENCE)
        upload(*arguments)

    monkeypatch.setattr(page.session.edits, "upload", slow_upload)
    try:
        page.post(page.event(page.control("upload a file"), "file", file_part("mine.csv", TABLE)))
        assert began.wait(PATIENCE)
        other.run()
        assert "converged" in other.status and page.study.data[0].file == "nile.csv"
    finally:
        may_end.set()
    page.settle()
    assert page.study.data[0].file == "mine.csv" and not page.errors
