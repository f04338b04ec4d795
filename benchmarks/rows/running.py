"""From Run to "converged" on the opening example, with the slow start off. The peer is a bare Panel page's opening."""

from benchmarks.rows import opening
from benchmarks.rows.page import opened, run, settle, warm_page

TIMES_ITSELF = True
peer, judge = opening.peer, opening.judge


def ours():
    with warm_page(is_bare=False) as (context, address, _):

        def call(seed):
            page = opened(context, address)
            page.get_by_label("Slow start").uncheck()
            settle(page)
            seconds = run(page)
            settle(page)
            page.close()
            return seconds

        yield call
