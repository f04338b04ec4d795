"""From a slider's step until the refitted band has been painted. The peer is the slider of a bare Panel page."""

import time

from benchmarks.rows.page import opened, run, settle, slide, warm_page

TIMES_ITSELF = True


def steps(is_bare):
    with warm_page(is_bare) as (context, address, _):
        page = opened(context, address)
        if not is_bare:
            run(page)
            settle(page)

        def call(seed):
            time.sleep(0.3)
            return slide(page)

        yield call


def ours():
    yield from steps(is_bare=False)


def peer():
    yield from steps(is_bare=True)


def judge(ours, peer):
    return {}
