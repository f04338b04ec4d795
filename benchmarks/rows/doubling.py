"""The first fit of the row `states` with twice the states and parameters. The peer is that row's own fit."""

from benchmarks.rows import states

FIRST_CALL_ONLY = True


def ours():
    yield from states.ours(2 * states.STATES)


def peer():
    yield from states.ours()


def judge(ours, peer):
    return {}
