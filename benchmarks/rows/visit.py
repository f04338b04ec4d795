"""The server's CPU time for a visit that presses Run and stays for the projections. The peer opens a bare page."""

import time

from benchmarks.rows.page import opened, run, settle, warm_page

TIMES_ITSELF = True
MOST_SECONDS = 2


def visits(is_bare):
    with warm_page(is_bare) as (context, address, server):

        def call(seed):
            before = sum(server.cpu_times()[:2])
            page = opened(context, address)
            if not is_bare:
                run(page)
                settle(page)
            page.close()
            time.sleep(0.5)
            return sum(server.cpu_times()[:2]) - before

        yield call


def ours():
    yield from visits(is_bare=False)


def peer():
    yield from visits(is_bare=True)


def judge(ours, peer):
    return {}
