"""The device that a run computes on."""

from collections.abc import Generator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax

from engines.errors import InputError

DEVICES = ("auto", "cpu", "gpu")

Item = TypeVar("Item")


def default_device() -> Any:
    """Where JAX now puts an array that is given no device, in this thread."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.devices(chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def find_device(choice: str) -> Any:
    """JAX's first device of the kind `choice`, one of `DEVICES`. It raises an `InputError` if there is none."""
    try:
        return default_device() if choice == "auto" else jax.devices(choice)[0]
    except RuntimeError:
        remedy = 'On Linux with an NVIDIA card, install "driftscope[cuda]". ' if choice == "gpu" else ""
        raise InputError(f"JAX finds no {choice.upper()} here. {remedy}Or choose auto.", ("method", "device")) from None


def kept_on(choice: str) -> AbstractContextManager[Any]:
    """A context in which all of JAX's work stays off the GPU, if `choice` is "cpu". A GPU is JAX's default anyway."""
    if choice == "cpu" and (device := find_device(choice)) != default_device():
        return jax.default_device(device)
    return nullcontext()


def each_kept_on(choice: str, work: Generator[Item, None, None]) -> Generator[Item, None, None]:
    """`work` under `kept_on`. The caller's own code, which runs between the items, is not affected."""
    try:
        while True:
            with kept_on(choice):
                try:
                    item = next(work)
                except StopIteration:
                    return
            yield item
    finally:
        work.close()


def device_name(device: Any) -> str:
    """What the status line calls a JAX device."""
    return "CPU" if device.platform == "cpu" else str(device.device_kind)
