"""`driftscope run coal` with its compiled code on disk from an earlier run, beside the peer of the row `command`."""

from benchmarks.rows import command

TIMES_ITSELF = True
peer, judge = command.peer, command.judge


def ours():
    yield from command.runs(keeps_code=True)
