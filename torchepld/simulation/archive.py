"""One file of a checkpoint: a zip of .npy arrays with a JSON header, and never a pickle."""

import io
import json
import math
from collections.abc import Callable, Mapping
from typing import IO, Any, BinaryIO
from zipfile import ZipFile

import numpy as np

PIECE_BYTES = 2**22


def write_archive(file: BinaryIO, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    entries: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    entries |= {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    np.savez(file, **entries)


def read_header(archive: ZipFile) -> dict[str, Any]:
    text = np.load(io.BytesIO(archive.read("header.npy")), allow_pickle=False)
    return json.loads(text.tobytes())


def read_shape(archive: ZipFile, name: str) -> tuple[int, ...]:
    """That of an array, which is not read."""
    with archive.open(f"{name}.npy") as entry:
        return _read_layout(entry)[0]


def _read_layout(entry: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the dtype, with which a .npy file begins."""
    if np.lib.format.read_magic(entry) == (1, 0):
        return np.lib.format.read_array_header_1_0(entry)
    return np.lib.format.read_array_header_2_0(entry)


def read_rows(
    archive: ZipFile, name: str, rows: range, destination: Callable[[tuple[int, ...], np.dtype], np.ndarray]
) -> None:
    """Copy `rows` of an array to `destination(shape of a row, dtype)`, a piece at a time.

    The other rows are read too, since the checksum covers them all, but they are never held.
    """
    with archive.open(f"{name}.npy") as entry:
        shape, transposed, dtype = _read_layout(entry)
        if dtype.hasobject or rows.stop > shape[0]:
            raise ValueError(f"{name} does not hold the members that the header lists")
        out = destination(shape[1:], dtype)
        if out.shape[1:] != shape[1:] or out.dtype != dtype:
            raise ValueError(f"{name} differs in shape between the shares")
        if transposed:  # only format 1 has such arrays
            out[...] = np.frombuffer(entry.read(), dtype).reshape(shape, order="F")[rows.start : rows.stop]
            return
        row_bytes = math.prod(shape[1:]) * dtype.itemsize
        first, last = rows.start * row_bytes, rows.stop * row_bytes
        target, position = out.reshape(-1).view(np.uint8), 0
        while piece := entry.read(PIECE_BYTES):
            start, stop = max(first, position), min(last, position + len(piece))
            if start < stop:
                target[start - first : stop - first] = np.frombuffer(piece, np.uint8, stop - start, start - position)
            position += len(piece)
        if position != shape[0] * row_bytes:
            raise ValueError(f"{name} is cut short")
