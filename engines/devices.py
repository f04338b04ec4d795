"""The device that a run computes on."""

from typing import Any

import jax

from engines.errors import InputError

DEVICES = ("auto", "cpu", "gpu")


def find_device(choice: str) -> Any:
    """JAX's first device of the kind `choice`, one of `DEVICES`. It raises an `InputError` if there is none."""
    try:
        return jax.devices(None if choice == "auto" else choice)[0]
    except RuntimeError:
        remedy = 'On Linux with an NVIDIA card, install "driftscope[cuda]". ' if choice == "gpu" else ""
        raise InputError(f"JAX finds no {choice.upper()} here. {remedy}Or choose auto.", ("method", "device")) from None


def device_name(device: Any) -> str:
    """What the status line calls a JAX device."""
    return "CPU" if device.platform == "cpu" else str(device.device_kind)
