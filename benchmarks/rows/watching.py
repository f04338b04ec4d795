"""A long fit streaming to Chromium, from the click on Run to the ending. The peer is that fit with nothing attached."""

import re
import time

from benchmarks.rows.page import APP, browser, opened, served

TIMES_ITSELF = True
EXAMPLE = "neural_events"


def study():
    from explorer import Study

    made = Study.example(EXAMPLE)
    made.method.param.update(training_steps=4000, paths=64, compared=0)  # So that nearly all of it streams.
    return made


def ours():
    from explorer.exports import link

    with served(APP) as address, browser() as context:

        def call(seed):
            page = opened(context, f"{address}?{link.KEY}={link.pack(study().to_toml())}")
            page.get_by_text("Ready").first.wait_for()
            page.get_by_label("Slow start").uncheck()
            time.sleep(1)
            began = time.perf_counter()
            page.get_by_role("button", name="Run", exact=True).click()
            page.get_by_text(re.compile(r"iteration [\d,]+, converged")).first.wait_for()
            seconds = time.perf_counter() - began
            page.close()
            return seconds

        yield call


def peer():
    from explorer import fit

    def call(seed):
        began = time.perf_counter()
        fit(study())
        return time.perf_counter() - began

    yield call


def judge(ours, peer):
    return {}
