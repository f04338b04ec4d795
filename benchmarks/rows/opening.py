"""From the request until the plot and the controls are there, on a warm server. The peer is a bare Panel page."""

import time

from benchmarks.rows.page import opened, warm_page

TIMES_ITSELF = True


def visits(is_bare):
    with warm_page(is_bare) as (context, address, _):

        def call(seed):
            began = time.perf_counter()
            page = opened(context, address)
            seconds = time.perf_counter() - began
            page.close()
            time.sleep(1)
            return seconds

        yield call


def ours():
    yield from visits(is_bare=False)


def peer():
    yield from visits(is_bare=True)


def judge(ours, peer):
    return {}
