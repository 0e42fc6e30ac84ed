"""A zip file of arrays and a JSON header: written whole or not at all, and read with care."""

import io
import json
import math
import os
import secrets
import shutil
import stat
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxmtfl._environment import require_memory

_HEADER = "jaxmtfl.json"
_MAX_DEFLATION = 1032  # the most that zip's method can shrink anything
_FEW_ITEMS, _ITEMS_A_BYTE = 2**20, 10  # real headers have up to two
_PAUSES = 0.01, 0.1, 0.3, 1, 3, 10  # seconds


def write_archive(path: Path, header: Any, arrays: Mapping[str, np.ndarray]) -> None:
    """Put the header and the arrays at `path`."""
    with (
        _replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


@contextmanager
def read_archive(
    path: Path, damage: Callable[[], AbstractContextManager[None]]
) -> Iterator[tuple[Any, Callable[[str], np.ndarray]]]:
    """The header, and a function that reads an array by name. Errors go through `damage`."""
    with path.open("rb") as file:
        with damage():
            archive = zipfile.ZipFile(file)
            header = _read_header(archive, os.fstat(file.fileno()).st_size)
        yield header, partial(_read_member, archive, set(archive.namelist()))


@contextmanager
def blaming(verdict: str, advice: str = "") -> Iterator[None]:
    """Turn whatever a foreign or damaged file causes into one kind of error."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # the errors of zipfile, zlib, json and NumPy share no other base
        raise ValueError(
            f"{verdict}, or is truncated or damaged: {error}. {advice}".strip()
        ) from error


def _read_header(archive: zipfile.ZipFile, file_size: int) -> Any:
    """The header, once the archive's claims have proved possible."""
    claimed = sum(member.file_size for member in archive.infolist())
    if claimed > _MAX_DEFLATION * file_size:
        raise ValueError(f"it claims to hold {claimed:,} bytes in {file_size:,}")
    if _HEADER not in archive.namelist():
        raise ValueError(f"it lacks {_HEADER}")
    require_memory(claimed, "The file")
    text = _contents(archive, _HEADER)
    # Each item becomes an object, which is some thirty times as large as its text can be.
    if (n_items := sum(map(text.count, b",[{"))) > _FEW_ITEMS + _ITEMS_A_BYTE * file_size:
        raise ValueError(f"it lists {n_items:,} items in {file_size:,} bytes")
    return json.loads(text)


def _contents(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the stated size is unpacked, which `zipfile` ensures only for zip's method."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed by another method")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)  # which tests the checksum


def _read_member(archive: zipfile.ZipFile, unread: set[str], name: str) -> np.ndarray:
    """One array. Memory is taken for the bytes that are there, whatever shape is claimed."""
    if f"{name}.npy" not in unread:
        raise ValueError(f"it lacks {name}, or names it twice")
    unread.remove(f"{name}.npy")
    contents = _contents(archive, f"{name}.npy")
    stream = io.BytesIO(contents)
    npy.read_magic(stream)
    shape, fortran_order, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {dtype}, not numbers")
    is_hollow = 0 in shape and math.prod(filter(None, shape)) > _FEW_ITEMS
    if is_hollow or math.prod(shape) * dtype.itemsize != len(contents) - stream.tell():
        raise ValueError(f"{name} claims the shape {shape}, but has {len(contents):,} bytes")
    flat = np.frombuffer(contents, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return flat.reshape(shape, order="F" if fortran_order else "C")


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is whole and on the disk."""
    target = path.resolve()  # a link stays a link
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file. Give the name of a file to write.")
    draft = target.with_name(f".jaxmtfl-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _rename(draft, target)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = str(path)
        raise
    finally:
        if draft.exists():
            draft.chmod(stat.S_IWRITE)  # Windows deletes no read-only file
            draft.unlink()


def _rename(draft: Path, target: Path) -> None:
    """Windows refuses that for as long as a reader has the target open."""
    for pause in _PAUSES:
        try:
            draft.replace(target)
            return
        except PermissionError:
            if not (target.exists() and target.stat().st_mode & stat.S_IWRITE):
                raise
            time.sleep(pause)
    draft.replace(target)
