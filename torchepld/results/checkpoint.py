"""Checkpoints: all that a run holds at one step, and the files that keep it. docs/clusters.md gives the format.

A `Checkpoint` has a header, which describes the run, and parts, which are the state and each recorder's data. The first
axis of every array is the members. On disk it is an archive: a zip of .npy arrays with a JSON header, and never a
pickle. If several ranks have run, each writes its members to an archive of its own, a share, and the checkpoint's
archive holds only the header, which lists them.

A `Store` commits a folder's checkpoints and reads them back, as one process sees them. It keeps the last two, so that a
damaged file loses only the work since the one before. simulation/shards.py makes several ranks agree on them.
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
from typing import IO, BinaryIO, Generic, TypeVar
from zipfile import ZipFile

import numpy as np

from ..errors import InputError, RunError, warn
from ..measure.recorders import Stored
from .folder import PARTIAL, replacing, write_npz
from .header import Contents, HeaderType, Json, Share, ShareHeader, decode_header, encode_header

PIECE_BYTES = 2**22  # of an array that are read at once, so that other ranks' members never fill the memory
SPILL_BYTES = 2**26  # a larger array that is joined from shares lies in a temporary file, not in memory

Outcome = TypeVar("Outcome")
# Gives the array into which rows are to be read, once the shape of a row and the dtype are known.
Destination = Callable[[tuple[int, ...], np.dtype], np.ndarray]


@dataclass
class Checkpoint(Generic[HeaderType]):
    """A run at one step, in memory.

    Attributes:
        header: What describes the run.
        parts: The "state" and each recorder's data, by name. Their arrays' rows are the sweep's members from
            `header.first_member` on, of `header.members` in all.
    """

    header: HeaderType
    parts: dict[str, Stored]

    @property
    def step(self) -> int:
        return self.header.step

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Those of all parts, under the names "part.key" that they have in an archive."""
        arrays = {}
        for name, part in self.parts.items():
            for key, array in part.arrays.items():
                arrays[f"{name}.{key}"] = array
        return arrays

    def select(self, rows: slice) -> "Checkpoint[HeaderType]":
        """The checkpoint of only some members. Its arrays are views of these."""
        parts = {}
        for name, part in self.parts.items():
            arrays = {key: array[rows] for key, array in part.arrays.items()}
            parts[name] = Stored(arrays, part.metadata)
        first_member = self.header.first_member + (rows.start or 0)
        return Checkpoint(replace(self.header, first_member=first_member), parts)

    @staticmethod
    def join(shares: list["Checkpoint[HeaderType]"]) -> "Checkpoint[HeaderType]":
        """One checkpoint from those of consecutive members."""
        if len(shares) == 1:
            return shares[0]
        parts = {}
        for name, part in shares[0].parts.items():
            arrays = {}
            for key in part.arrays:
                arrays[key] = np.concatenate([share.parts[name].arrays[key] for share in shares])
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
        self._newest_is_sound = True  # until a reading shows otherwise

    def exists(self) -> bool:
        return self.newest.exists() or self.previous.exists()

    def share_name(self, label: str, rank: int) -> str:
        """The file of one rank's share. The `label` tells it from that rank's shares of other checkpoints."""
        return f"{self.stem}.{label}.rank{rank}.npz"

    def write_share(self, name: str, share: Checkpoint[HeaderType]) -> None:
        """Put one rank's arrays on disk. They count only once `write` has listed them."""
        header = ShareHeader(step=share.step, first_member=share.header.first_member)
        with replacing(self.folder / name) as file:
            write_archive(file, encode_header(header), share.arrays)

    def write(self, checkpoint: Checkpoint[HeaderType], shares: Sequence[Share] = ()) -> None:
        """Commit a whole checkpoint, or the header of one whose `shares` are on disk already."""
        facts = {name: part.metadata for name, part in checkpoint.parts.items()}
        contents = Contents(tuple(checkpoint.arrays), facts, tuple(shares))
        arrays = {} if shares else checkpoint.arrays

        # A damaged checkpoint must not take the place of the sound one before it.
        keep_as = self.previous if self._newest_is_sound else None
        with replacing(self.newest, keep_as=keep_as) as file:
            write_archive(file, encode_header(checkpoint.header, contents), arrays)
        self._newest_is_sound = True
        self._remove_unlisted_shares()

    def remove(self) -> None:
        """Delete both checkpoints, with their shares."""
        self.previous.unlink(missing_ok=True)
        self.newest.unlink(missing_ok=True)
        self._remove_unlisted_shares()

    def _remove_unlisted_shares(self) -> None:
        """Delete the shares of older checkpoints, and those that were never committed."""
        share_files = list(self.folder.glob(f"{self.stem}.*.rank*.npz"))
        if not share_files:
            return

        listed: set[str] = set()
        for path in (self.newest, self.previous):
            description = unless_damaged(functools.partial(self._describe, path))
            if description:
                _, contents = description
                listed.update(share.file for share in contents.shares)

        for file in share_files:
            if file.name not in listed:
                with contextlib.suppress(OSError):  # one that stays only takes up space
                    file.unlink()

    def first_sound(self, read: Callable[[Path], Outcome | None]) -> Outcome:
        """What `read` makes of the newest checkpoint, or of the one before if it gives None for damage."""
        identity_at_first = _file_identity(self.newest)
        outcome = read(self.newest)
        if outcome is not None:
            return outcome

        self._newest_is_sound = False
        outcome = read(self.previous)
        if outcome is None:
            raise RunError(
                f"The checkpoints in {self.folder} are damaged. Restore a copy, or start again in another folder."
            )
        # A running job replaces the newest by two renames. One that was caught in between is not damaged.
        if identity_at_first and _file_identity(self.newest) == identity_at_first:
            warn(f"{self.newest} is damaged, or a file of its shares is. Using the checkpoint before it.")
        return outcome

    def read(self, parts: Collection[str] | None = None) -> Checkpoint[HeaderType] | None:
        """All members of the newest sound checkpoint, or None in a folder that has never had one."""
        if not self.exists():
            return None

        def read_all_members(path: Path) -> Checkpoint[HeaderType] | None:
            return unless_damaged(lambda: self.read_members(path, None, parts))

        return self.first_sound(read_all_members)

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
        """The header and the contents of the open `archive` at `path`."""

        def state_shape(contents: Contents) -> tuple[int, ...]:
            """For older headers, which do not state it."""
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
        with ZipFile(path) as archive:
            header, contents = self._decode(archive, path)
            wanted = range(header.members)[members or slice(None)]
            # What several ranks held together may not fit into the memory of one.
            joins_all_shares = bool(contents.shares) and members is None
            reader = _MemberReader(contents, wanted, parts, spill_folder=path.parent if joins_all_shares else None)

            for share in contents.shares or [Share(path.name, 0, header.members)]:
                if not reader.members_in(share):
                    continue
                if contents.shares:
                    with ZipFile(path.with_name(share.file)) as share_archive:
                        reader.read_from(share_archive, share)
                else:
                    reader.read_from(archive, share)
        return Checkpoint(replace(header, first_member=wanted.start), reader.parts)


class _MemberReader:
    """Gathers some members from the archives that hold them, each straight into its rows of the result.

    Args:
        contents: What the checkpoint holds.
        wanted: The members to read.
        part_names: The parts to read, or None for all.
        spill_folder: Where large arrays may lie as temporary files, or None to keep all in memory.
    """

    def __init__(
        self, contents: Contents, wanted: range, part_names: Collection[str] | None, spill_folder: Path | None
    ) -> None:
        self.wanted = wanted
        self.spill_folder = spill_folder
        self.parts: dict[str, Stored] = {}
        for name, metadata in contents.facts.items():
            if part_names is None or name in part_names:
                self.parts[name] = Stored({}, metadata)
        self.array_names = [name for name in contents.arrays if name.split(".")[0] in self.parts]

    def members_in(self, share: Share) -> range:
        """The wanted members that a share holds."""
        return range(max(self.wanted.start, share.first), min(self.wanted.stop, share.first + share.count))

    def read_from(self, archive: ZipFile, share: Share) -> None:
        """Copy the wanted members of the `share` from its `archive`."""
        members = self.members_in(share)
        rows_in_file = range(members.start - share.first, members.stop - share.first)
        rows_in_result = slice(members.start - self.wanted.start, members.stop - self.wanted.start)
        for name in self.array_names:
            read_rows(archive, name, rows_in_file, functools.partial(self._destination, name, rows_in_result))

    def _destination(self, array_name: str, rows: slice, row_shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """Some `rows` of a result. It is allocated on first use, since only the archives know its shape."""
        part_name, key = array_name.split(".")
        arrays = self.parts[part_name].arrays
        if key not in arrays:
            arrays[key] = _allocate((len(self.wanted), *row_shape), dtype, self.spill_folder)
        return arrays[key][rows]


def _allocate(shape: tuple[int, ...], dtype: np.dtype, spill_folder: Path | None) -> np.ndarray:
    """An empty array. With a `spill_folder`, a large one is mapped to a temporary file if there is room for that."""
    size = math.prod(shape) * dtype.itemsize
    if spill_folder is not None and size > SPILL_BYTES:
        for folder in (spill_folder, None):  # the run folder may be read-only or full; None is the system's
            with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=folder, prefix=".", suffix=PARTIAL) as file:
                if hasattr(os, "posix_fallocate"):  # reserve the space, or a full disk would show as SIGBUS
                    os.posix_fallocate(file.fileno(), 0, size)
                return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
    return np.empty(shape, dtype)


def _file_identity(path: Path) -> tuple[int, int] | None:
    """What changes when another file takes this name. None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def unless_damaged(read: Callable[[], Outcome]) -> Outcome | None:
    """What `read` gives, or None if it fails on a missing or damaged file."""
    try:
        return read()
    except (InputError, RunError, MemoryError):
        raise  # these are no damage: the format may be too new, or the memory too small
    except Exception:  # damage shows as any of a dozen errors of zip, npy and JSON
        return None


# One archive


def write_archive(file: BinaryIO, header: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> None:
    """The header's JSON becomes an array of bytes. All arrays are in C order, so that a member's row is one piece."""
    entries = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for name, array in arrays.items():
        entries[name] = np.ascontiguousarray(array)
    write_npz(file, entries)


def read_header(archive: ZipFile) -> Json:
    """The header as it is stored."""
    json_bytes = np.load(io.BytesIO(archive.read("header.npy")), allow_pickle=False)
    return json.loads(json_bytes.tobytes())


def read_shape(archive: ZipFile, name: str) -> tuple[int, ...]:
    """That of an array, which is not read."""
    with archive.open(f"{name}.npy") as entry:
        shape, _, _ = _read_npy_header(entry)
    return shape


def _read_npy_header(entry: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the dtype, with which a .npy file begins."""
    if np.lib.format.read_magic(entry) == (1, 0):
        return np.lib.format.read_array_header_1_0(entry)
    return np.lib.format.read_array_header_2_0(entry)


def read_rows(archive: ZipFile, name: str, rows: range, destination: Destination) -> None:
    """Copy `rows` of an array to `destination(shape of a row, dtype)`. A ValueError means that the file is damaged."""
    with archive.open(f"{name}.npy") as entry:
        shape, is_fortran_order, dtype = _read_npy_header(entry)
        if dtype.hasobject or rows.stop > shape[0]:
            raise ValueError(f"{name} does not hold the members that the header lists")
        row_shape = shape[1:]
        out = destination(row_shape, dtype)
        if out.shape[1:] != row_shape or out.dtype != dtype:
            raise ValueError(f"{name} differs in shape between the shares")

        if is_fortran_order:  # only format 1 has such arrays, in which a row is not one piece
            out[...] = np.frombuffer(entry.read(), dtype).reshape(shape, order="F")[rows.start : rows.stop]
            return

        row_bytes = math.prod(row_shape) * dtype.itemsize
        wanted_bytes = range(rows.start * row_bytes, rows.stop * row_bytes)
        total_bytes = _copy_bytes(entry, wanted_bytes, out.reshape(-1).view(np.uint8))
        if total_bytes != shape[0] * row_bytes:
            raise ValueError(f"{name} is cut short")


def _copy_bytes(stream: IO[bytes], wanted: range, target: np.ndarray) -> int:
    """Copy the `wanted` bytes of a stream to `target`, a piece at a time, and return the stream's whole length.

    The other bytes are read too, since the zip's checksum covers them all, but they are never held.
    """
    position = 0
    while piece := stream.read(PIECE_BYTES):
        start = max(wanted.start, position)
        stop = min(wanted.stop, position + len(piece))
        if start < stop:
            overlap = np.frombuffer(piece, np.uint8, count=stop - start, offset=start - position)
            target[start - wanted.start : stop - wanted.start] = overlap
        position += len(piece)
    return position
