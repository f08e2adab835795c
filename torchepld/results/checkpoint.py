"""The checkpoints of a folder, as one process reads and commits them. docs/clusters.md gives the format.

One file of a checkpoint: a zip of .npy arrays with a JSON header, and never a pickle.
"""

import contextlib
import functools
import io
import json
import math
import os
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, BinaryIO, Generic, TypeVar
from zipfile import ZipFile

import numpy as np

from ..errors import InputError, RunError, warn
from ..measure.recorders import Stored
from .folder import PARTIAL, replacing
from .header import Contents, HeaderType, Share, ShareHeader, decode_header, encode_header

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


SPILL_BYTES = 2**26  # a larger array that is joined from shares lies in a temporary file, not in memory
T = TypeVar("T")


@dataclass
class Checkpoint(Generic[HeaderType]):
    """`header` describes the run. `parts` holds the "state" and each recorder's data, members first.

    The rows are the sweep's members from `header.first_member` on, of `header.members` in all.
    """

    header: HeaderType
    parts: dict[str, Stored]

    @property
    def step(self) -> int:
        return self.header.step

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {f"{name}.{key}": array for name, part in self.parts.items() for key, array in part.arrays.items()}

    def select(self, rows: slice) -> "Checkpoint[HeaderType]":
        parts = {
            name: Stored({key: array[rows] for key, array in part.arrays.items()}, part.metadata)
            for name, part in self.parts.items()
        }
        first_member = self.header.first_member + (rows.start or 0)
        return Checkpoint(replace(self.header, first_member=first_member), parts)

    @staticmethod
    def join(shares: list["Checkpoint[HeaderType]"]) -> "Checkpoint[HeaderType]":
        if len(shares) == 1:
            return shares[0]
        parts = {}
        for name, part in shares[0].parts.items():
            arrays = {key: np.concatenate([share.parts[name].arrays[key] for share in shares]) for key in part.arrays}
            parts[name] = Stored(arrays, part.metadata)
        return Checkpoint(shares[0].header, parts)


class Store(Generic[HeaderType]):
    """The two checkpoints of a folder: the newest, and the one before it in case that is damaged.

    Each is one file, or a header that lists the files of its shares. Renaming the header commits them together.

    Args:
        folder: The run's folder.
        header_type: `Header` for the checkpoints of the run, or `StartHeader` for those of its initial state.
    """

    def __init__(self, folder: Path, header_type: type[HeaderType]) -> None:
        self.folder = folder
        self.header_type = header_type
        self.stem = header_type.stem
        self.newest = folder / f"{self.stem}.npz"
        self.previous = folder / f"{self.stem}.previous.npz"
        self._newest_is_sound = True

    def exists(self) -> bool:
        return self.newest.exists() or self.previous.exists()

    def share_name(self, label: str, rank: int) -> str:
        return f"{self.stem}.{label}.rank{rank}.npz"

    def write_share(self, name: str, share: Checkpoint[HeaderType]) -> None:
        header = ShareHeader(step=share.step, first_member=share.header.first_member)
        with replacing(self.folder / name) as file:
            write_archive(file, encode_header(header), share.arrays)

    def write(self, checkpoint: Checkpoint[HeaderType], shares: Sequence[Share] = ()) -> None:
        """Commit a whole checkpoint, or the header of one whose `shares` are on disk already."""
        facts = {name: part.metadata for name, part in checkpoint.parts.items()}
        contents = Contents(tuple(checkpoint.arrays), facts, tuple(shares))
        with replacing(self.newest, keep_as=self.previous if self._newest_is_sound else None) as file:
            write_archive(file, encode_header(checkpoint.header, contents), {} if shares else checkpoint.arrays)
        self._newest_is_sound = True
        self._remove_unlisted_shares()

    def remove(self) -> None:
        self.previous.unlink(missing_ok=True)
        self.newest.unlink(missing_ok=True)
        self._remove_unlisted_shares()

    def _remove_unlisted_shares(self) -> None:
        if not (files := list(self.folder.glob(f"{self.stem}.*.rank*.npz"))):
            return
        listed: set[str] = set()
        for path in (self.newest, self.previous):
            if described := unless_damaged(functools.partial(self._describe, path)):
                _, contents = described
                listed.update(share.file for share in contents.shares)
        for file in files:
            if file.name not in listed:
                with contextlib.suppress(OSError):
                    file.unlink()

    def first_sound(self, read: Callable[[Path], T | None]) -> T:
        """What `read` makes of the newest checkpoint, or of the one before if it gives None for damage."""
        newest_at_first = _file_identity(self.newest)
        for path in (self.newest, self.previous):
            if (found := read(path)) is None:
                self._newest_is_sound = False
                continue
            # A running job replaces the newest by two renames. One that was caught in between is not damaged.
            if path == self.previous and newest_at_first and _file_identity(self.newest) == newest_at_first:
                warn(f"{self.newest} is damaged, or a file of its shares is. Using the checkpoint before it.")
            return found
        raise RunError(
            f"The checkpoints in {self.folder} are damaged. Restore a copy, or start again in another folder."
        )

    def read(self, parts: Collection[str] | None = None) -> Checkpoint[HeaderType] | None:
        """All members of the newest sound checkpoint, or None in a folder that has never had one."""
        if not self.exists():
            return None
        return self.first_sound(lambda path: unless_damaged(lambda: self.read_members(path, None, parts)))

    def read_header(self) -> HeaderType | None:
        """That of the newest checkpoint whose header is sound, or None in a folder that has never had one."""
        if not self.exists():
            return None
        return self.first_sound(self.header_of)

    def header_of(self, path: Path) -> HeaderType | None:
        """The header of one file, or None if it is damaged."""
        return unless_damaged(lambda: self._describe(path)[0])

    def _describe(self, path: Path) -> tuple[HeaderType, Contents]:
        with ZipFile(path) as archive:
            return self._decode(archive, path)

    def _decode(self, archive: ZipFile, path: Path) -> tuple[HeaderType, Contents]:
        def state_shape(contents: Contents) -> tuple[int, ...]:
            if not contents.shares:
                return read_shape(archive, "state.values")
            with ZipFile(path.with_name(contents.shares[0].file)) as share:
                return read_shape(share, "state.values")

        return decode_header(read_header(archive), self.header_type, str(path), state_shape)

    def read_members(
        self, path: Path, members: slice | None = None, parts: Collection[str] | None = None
    ) -> Checkpoint[HeaderType]:
        """Some `members`, or all, of some `parts`, or all. Only the shares that hold them are opened."""
        # The file stays open, since a running job may replace it between the reading of its header and its arrays.
        with ZipFile(path) as whole:
            header, contents = self._decode(whole, path)
            wanted = range(header.members)[members or slice(None)]
            loaded = {
                name: Stored({}, facts) for name, facts in contents.facts.items() if parts is None or name in parts
            }
            entries = [entry for entry in contents.arrays if entry.split(".")[0] in loaded]
            spill = path.parent if contents.shares and members is None else None

            def destination(entry: str, rows: slice, row_shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
                name, key = entry.split(".")
                if key not in loaded[name].arrays:
                    loaded[name].arrays[key] = _allocate((len(wanted), *row_shape), dtype, spill)
                return loaded[name].arrays[key][rows]

            for share in contents.shares or [Share(path.name, 0, header.members)]:
                first = max(wanted.start, share.first)
                last = min(wanted.stop, share.first + share.count)
                if first >= last:
                    continue
                rows_in_file = range(first - share.first, last - share.first)
                rows_in_result = slice(first - wanted.start, last - wanted.start)
                opened = ZipFile(path.with_name(share.file)) if contents.shares else contextlib.nullcontext(whole)
                with opened as archive:
                    for entry in entries:
                        read_rows(archive, entry, rows_in_file, functools.partial(destination, entry, rows_in_result))
        return Checkpoint(replace(header, first_member=wanted.start), loaded)


def _file_identity(path: Path) -> tuple[int, int] | None:
    """What changes when another file takes this name. None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def unless_damaged(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except (InputError, RunError, MemoryError):
        raise
    except Exception:  # damage shows as any of a dozen errors of zip, npy and JSON
        return None


def _allocate(shape: tuple[int, ...], dtype: np.dtype, spill: Path | None) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    if spill is not None and size > SPILL_BYTES:
        for folder in (spill, None):  # the run folder may be read-only or full
            with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=folder, prefix=".", suffix=PARTIAL) as file:
                if hasattr(os, "posix_fallocate"):  # or a full disk would show as SIGBUS
                    os.posix_fallocate(file.fileno(), 0, size)
                return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
    return np.empty(shape, dtype)
