"""A look at an HDF5 file before it is read: it can name other files, and declare arrays far larger than itself."""

import io
import math
from typing import NamedTuple

import h5py

from engines.errors import InputError


class Storage(NamedTuple):
    """What an HDF5 file declares that it holds."""

    size: int  # In bytes, once unpacked.
    longest: int  # Of the arrays with one dimension.
    groups: list[str]
    has_root_arrays: bool


def inspect_storage(content: bytes, name: str, least_item_size: int = 1) -> Storage:
    """The sizes and groups of an HDF5 file, found without reading any array.

    Opening a dataset reads its coordinates, so this comes first. A damaged file raises whatever HDF5 does.
    """
    size = 0
    longest = 0
    groups = []
    has_root_arrays = False
    with h5py.File(io.BytesIO(content), "r") as file:
        waiting = [file["/"]]
        seen = set()
        while waiting:
            group = waiting.pop()
            if group.id in seen:
                raise ValueError("A group is reached twice.")
            seen.add(group.id)
            for key in group:
                member = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
                if member is None or (isinstance(member, h5py.Dataset) and (member.external or member.is_virtual)):
                    raise InputError(f"{name} refers to other files. Save it with all its values inside.")
                if isinstance(member, h5py.Dataset):
                    items = max(math.prod(member.shape or ()), math.prod(member.chunks or ()))
                    size += items * max(member.dtype.itemsize, least_item_size)
                    longest = max(longest, member.size if member.ndim == 1 else 0)
                    has_root_arrays |= group.name == "/"
                elif isinstance(member, h5py.Group):
                    waiting.append(member)
                    groups.append(member.name.lstrip("/"))
    return Storage(size, longest, groups, has_root_arrays)
