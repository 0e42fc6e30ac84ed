"""Pickling a view of a memory map as its place in the file.

Left to themselves, pickle copies the view, and joblib rebuilds a transposed one wrongly.
"""

import mmap
import os
import zlib
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

_N_CHECKED = 1000  # entries; enough to tell another file, without reading this one
# Each map holds a file descriptor, so the views of one file share a map.
_maps: WeakValueDictionary[tuple[Any, ...], np.memmap] = WeakValueDictionary()


class _Place(NamedTuple):
    """The arguments of `reopen`. It unpickles as the array."""

    file: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: str
    checksum: int

    def __reduce__(self) -> tuple[Any, ...]:
        return reopen, tuple(self)


def for_pickle(array: np.ndarray | None) -> Any:
    """What to pickle in place of `array`."""
    owner: Any = array
    while owner is not None and not isinstance(getattr(owner, "base", None), mmap.mmap):
        owner = getattr(owner, "base", None)
    if array is None or not isinstance(owner, np.memmap):
        return array
    if owner.filename is None or owner.mode == "c":  # whose changes never reach the file
        return np.array(array)
    offset = owner.offset + array.ctypes.data - owner.ctypes.data
    layout = array.shape, array.strides, array.dtype.str
    place = _Place(os.fspath(owner.filename), offset, *layout, _checksum(array))
    try:
        reopen(*place)
    except ValueError:  # the map has outlived its file
        return np.array(array)
    return place


def reopen(
    file: str,
    offset: int,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    dtype: str,
    checksum: int,
) -> np.ndarray:
    """The view, read-only. Stored pickles call this by its name."""
    fault = f"These tasks stream X from {file}, which is gone or has changed. Restore it."
    try:
        status = os.stat(file)
        version = file, status.st_ino, status.st_size
        if (whole := _maps.get(version)) is None:
            whole = _maps[version] = np.memmap(file, np.uint8, "r")
        array = np.ndarray(shape, dtype, whole, offset, strides)
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(fault) from error
    if _checksum(array) != checksum:
        raise ValueError(fault)
    return array


def _checksum(array: np.ndarray) -> int:
    places = np.arange(_N_CHECKED) * (array.size - 1) // (_N_CHECKED - 1)
    return zlib.crc32(array.flat[places].tobytes())
