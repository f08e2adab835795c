"""The checkpoints of a folder, as one process reads and commits them. docs/clusters.md gives the format.

Every later release must open formats 1 and 2. A change of layout raises FORMAT and converts older ones in `_header`.
"""

import contextlib
import functools
import math
import os
import tempfile
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from zipfile import ZipFile

import numpy as np

from ..errors import InputError, RunError, warn
from ..measure.recorders import Stored
from .archive import read_header, read_rows, write_archive
from .folder import PARTIAL, replacing

FORMAT = 2
SPILL_BYTES = 2**26  # a larger array that is joined from shares lies in a temporary file, not in memory
T = TypeVar("T")


@dataclass
class Checkpoint:
    """`header` describes the run. `parts` holds the "state" and each recorder's data, members first.

    The rows are the sweep's members from header["first_member"] on, of header["members"] in all.
    """

    header: dict[str, Any]
    parts: dict[str, Stored]

    @property
    def step(self) -> int:
        return self.header["step"]

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {f"{name}.{key}": array for name, part in self.parts.items() for key, array in part.arrays.items()}

    def select(self, rows: slice) -> "Checkpoint":
        parts = {
            name: Stored({key: array[rows] for key, array in part.arrays.items()}, part.metadata)
            for name, part in self.parts.items()
        }
        return Checkpoint(self.header | {"first_member": self.header["first_member"] + (rows.start or 0)}, parts)

    @staticmethod
    def join(shares: list["Checkpoint"]) -> "Checkpoint":
        if len(shares) == 1:
            return shares[0]
        parts = {}
        for name, part in shares[0].parts.items():
            arrays = {key: np.concatenate([share.parts[name].arrays[key] for share in shares]) for key in part.arrays}
            parts[name] = Stored(arrays, part.metadata)
        return Checkpoint(shares[0].header, parts)


class Store:
    """The two checkpoints of a folder: the newest, and the one before it in case that is damaged.

    Each is one file, or a header that lists the files of its shares. Renaming the header commits them together.
    """

    def __init__(self, folder: Path, stem: str = "checkpoint") -> None:
        self.folder, self.stem = folder, stem
        self.newest, self.previous = folder / f"{stem}.npz", folder / f"{stem}.previous.npz"
        self._newest_is_sound = True

    def exists(self) -> bool:
        return self.newest.exists() or self.previous.exists()

    def share_name(self, label: str, rank: int) -> str:
        return f"{self.stem}.{label}.rank{rank}.npz"

    def write_share(self, name: str, share: Checkpoint) -> None:
        with replacing(self.folder / name) as file:
            write_archive(file, {key: share.header[key] for key in ("step", "first_member")}, share.arrays)

    def write(self, checkpoint: Checkpoint, shares: Sequence[dict[str, Any]] = ()) -> None:
        """Commit a whole checkpoint, or the header of one whose `shares` are on disk already."""
        header = checkpoint.header | {"format": FORMAT, "arrays": list(checkpoint.arrays), "shares": list(shares)}
        header["facts"] = {name: part.metadata for name, part in checkpoint.parts.items()}
        with replacing(self.newest, keep_as=self.previous if self._newest_is_sound else None) as file:
            write_archive(file, header, {} if shares else checkpoint.arrays)
        self._newest_is_sound = True
        self._remove_unlisted_shares()

    def remove(self) -> None:
        self.previous.unlink(missing_ok=True)
        self.newest.unlink(missing_ok=True)
        self._remove_unlisted_shares()

    def _remove_unlisted_shares(self) -> None:
        if not (files := list(self.folder.glob(f"{self.stem}.*.rank*.npz"))):
            return
        headers = [unless_damaged(functools.partial(header_of, path)) for path in (self.newest, self.previous)]
        listed = {share["file"] for header in headers if header for share in header["shares"]}
        for file in files:
            if file.name not in listed:
                with contextlib.suppress(OSError):
                    file.unlink()

    def first_sound(self, read: Callable[[Path], T | None]) -> T:
        """What `read` makes of the newest checkpoint, or of the one before if it gives None for damage."""
        for path in (self.newest, self.previous):
            if (found := read(path)) is None:
                self._newest_is_sound = False
                continue
            if path == self.previous and self.newest.exists():
                warn(f"{self.newest} is damaged, or a file of its shares is. Using the checkpoint before it.")
            return found
        raise RunError(
            f"The checkpoints in {self.folder} are damaged. Restore a copy, or start again in another folder."
        )

    def read(self, parts: Collection[str] | None = None) -> Checkpoint | None:
        """All members of the newest sound checkpoint, or None in a folder that has never had one."""
        if not self.exists():
            return None
        return self.first_sound(lambda path: unless_damaged(lambda: read_members(path, None, parts)))

    def read_header(self) -> dict[str, Any] | None:
        if not self.exists():
            return None
        return self.first_sound(lambda path: unless_damaged(lambda: header_of(path)))


def unless_damaged(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except (InputError, RunError, MemoryError):
        raise
    except Exception:  # damage shows as any of a dozen errors of zip, npy and JSON
        return None


def header_of(path: Path) -> dict[str, Any]:
    """The header alone."""
    with ZipFile(path) as archive:
        return _header(archive, path)


def _header(archive: ZipFile, path: Path) -> dict[str, Any]:
    header = read_header(archive)
    if (found := header["format"]) > FORMAT:
        raise InputError(str(path), f"it has format {found}, and this release reads up to {FORMAT}. Upgrade torchepld.")
    if found == 1:
        with archive.open("state.values.npy") as entry:
            np.lib.format.read_magic(entry)
            members, sites, _ = np.lib.format.read_array_header_1_0(entry)[0]
        header |= {"members": members, "sites": sites, "first_member": 0, "shares": []}
    return header


def read_members(path: Path, members: slice | None = None, parts: Collection[str] | None = None) -> Checkpoint:
    """Some members, or all, of some `parts`, or all. Only the shares that hold them are opened."""
    with contextlib.ExitStack() as stack:
        whole = stack.enter_context(ZipFile(path))
        header = _header(whole, path)
        wanted = range(header["members"])[members or slice(None)]
        facts, shares = header.pop("facts"), header.pop("shares")
        found = {name: Stored({}, facts[name]) for name in facts if parts is None or name in parts}
        entries = [entry for entry in header.pop("arrays") if entry.split(".")[0] in found]
        spill = path.parent if shares and members is None else None

        def destination(entry: str, rows: slice, row_shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
            name, key = entry.split(".")
            if key not in found[name].arrays:
                found[name].arrays[key] = _allocate((len(wanted), *row_shape), dtype, spill)
            return found[name].arrays[key][rows]

        for share in shares or [{"first": 0, "count": header["members"]}]:
            first, last = max(wanted.start, share["first"]), min(wanted.stop, share["first"] + share["count"])
            if first >= last:
                continue
            held, rows = (
                range(first - share["first"], last - share["first"]),
                slice(first - wanted.start, last - wanted.start),
            )
            with ZipFile(path.with_name(share["file"])) if shares else contextlib.nullcontext(whole) as archive:
                for entry in entries:
                    read_rows(archive, entry, held, functools.partial(destination, entry, rows))
    return Checkpoint(header | {"first_member": wanted.start}, found)


def _allocate(shape: tuple[int, ...], dtype: np.dtype, spill: Path | None) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    if spill is not None and size > SPILL_BYTES:
        for folder in (spill, None):  # the run folder may be read-only or full
            with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=folder, prefix=".", suffix=PARTIAL) as file:
                if hasattr(os, "posix_fallocate"):  # or a full disk would show as SIGBUS
                    os.posix_fallocate(file.fileno(), 0, size)
                return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
    return np.empty(shape, dtype)
