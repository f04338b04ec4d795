"""Where the jobs run: in this process one after another, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import xarray as xr

from engines.errors import InputError, some
from explorer.batches.jobs import Job, Parcel, work

Outcomes = Iterator[tuple[Job, xr.DataTree]]
Place = Callable[[Parcel, Sequence[Job]], Outcomes]
"""It gives each outcome as soon as there is one."""


def _here(parcel: Parcel, jobs: Sequence[Job]) -> Outcomes:
    return ((job, work(parcel, job)) for job in jobs)


def _itself(parcel: Parcel) -> Parcel:
    return parcel


def _on_dask(client: Any, parcel: Parcel, jobs: Sequence[Job]) -> Outcomes:
    """The scheduler runs again whatever a lost worker held. So the parcel is a task: scattered data would be gone."""
    from distributed import KilledWorker, as_completed  # noqa: PLC0415 (Dask is optional)

    sent = client.submit(partial(_itself, parcel), pure=False)
    pending = {client.submit(partial(work, job=job), sent, pure=False): job for job in jobs}
    lost, errors = list[str](), list[Exception]()
    try:
        for future in as_completed(list(pending), loop=client.loop):
            job = pending.pop(future)
            try:
                outcome = future.result()
            except KilledWorker:
                lost.append(job.name)
            except Exception as error:  # The other jobs are still worth having.
                errors.append(error)
            else:
                yield job, outcome
            future.release()
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))
    if errors and isinstance(errors[0], InputError):
        raise errors[0]
    causes = [f"Workers died again and again on {some(lost)}, perhaps for want of memory." for _ in lost[:1]]
    causes += [f"{len(errors)} jobs did not finish: {type(error).__name__}: {error}." for error in errors[:1]]
    if causes:
        raise InputError(
            " ".join([*causes, "What has finished is kept; run the batch again to go on."]), ("scheduler",)
        )


@contextmanager
def place(scheduler: Any) -> Iterator[Place]:
    """`scheduler` is None, an address, or a Dask client, which is left open."""
    if scheduler is None:
        yield _here
        return
    try:
        from distributed import Client  # noqa: PLC0415 (Dask is optional)
    except ImportError:
        raise InputError('A scheduler needs Dask: pip install "driftscope[cluster]".') from None
    if isinstance(scheduler, Client):
        yield partial(_on_dask, scheduler)
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError("Give an address, such as tcp://localhost:8786, or a Dask client.", ("scheduler",))
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}.", ("scheduler",)) from None
    try:
        yield partial(_on_dask, client)
    finally:
        client.close()
