"""How a result keeps a trained network: its arrays, a format version, and what it was trained for."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from engines.errors import InputError, listing

FORMAT_VERSION = 1


def network_group(network: Any, purpose: Mapping[str, str]) -> xr.Dataset:
    """The arrays of the pytree `network` as a group of a result. `purpose` is what must match for it to apply."""
    arrays = {
        f"array_{index}": ([f"axis_{index}_{axis}" for axis in range(np.ndim(leaf))], np.asarray(leaf))
        for index, leaf in enumerate(jax.tree.leaves(network))
    }
    return xr.Dataset(arrays, attrs={"format_version": FORMAT_VERSION, **purpose})


def why_unfit(group: xr.Dataset, method: str, purpose: Mapping[str, str]) -> str | None:
    """Why the network in `group` cannot serve `method` for this `purpose`, as a clause; None if it can."""
    if group.attrs.get("format_version") != FORMAT_VERSION:
        return "its network is from a newer Driftscope"
    if (owner := group.attrs.get("method", "moments")) != method:
        return f"its network is for the method {owner}"
    others = [name for name, value in purpose.items() if group.attrs.get(name) != value]
    return f"its network was trained for other {listing(others)}" if others else None


def restored(group: xr.Dataset, blank: Any) -> Any:
    """The arrays of `group` as a pytree shaped like `blank`. It raises an `InputError` if they do not fit."""
    leaves, structure = jax.tree.flatten(blank)
    found: list[Any] = [group.get(f"array_{index}") for index in range(len(leaves))]
    if any(each is None or each.shape != leaf.shape for each, leaf in zip(found, leaves, strict=True)):
        raise InputError("This network was trained for other columns of data.", ("method", "network"))
    if not all(each.dtype.kind == "f" and np.isfinite(each).all() for each in found):
        raise InputError("This network is damaged: some of its weights are not numbers.", ("method", "network"))
    return jax.tree.unflatten(structure, [np.asarray(each, float) for each in found])
