"""A run folder: claimed by one process at a time, and written so that a kill or a full disk harms nothing.

A hidden file, the marker, says that the folder is ours. It also carries the lock, and holds the stamp, a hash of the
model to which the folder's files belong. Other files are written under a temporary name, and renamed once whole.
"""

import contextlib
import fcntl
import os
import shutil
import threading
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from ..errors import InputError, RunError, warn
from ..io.runfile import RunFile

if TYPE_CHECKING:
    from pandas import DataFrame

MARKER = ".torchepld"
CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")
PARTIAL = ".partial"  # the suffix of a file that is not whole yet
MAX_STAMP_BYTES = 64  # that are read from the marker; a stamp has 16

# The open marker of each folder that this process has claimed. A process's own POSIX lock does not keep it out, and
# closing any handle of the file drops the lock. So a marker is opened only once, and looked up here.
_markers: dict[Path, BinaryIO] = {}
_markers_lock = threading.Lock()  # so that two threads cannot claim one folder


@contextlib.contextmanager
def claim(path: Path) -> Iterator[Path]:
    """Hold the folder, which is made if need be. An InputError says that it is in use, or holds others' files."""
    resolved = path.resolve()
    with _markers_lock:
        if resolved in _markers:
            raise _busy_error(path)
        marker = _open_marker(path)
        _markers[resolved] = marker
    try:
        _lock(marker, path)
        # Nobody else writes here, so any partial file is that of a process that was killed.
        for leftover in path.glob(f".*{PARTIAL}"):
            leftover.unlink(missing_ok=True)
        yield path
    finally:
        marker.close()
        del _markers[resolved]


def _open_marker(path: Path) -> BinaryIO:
    """Make the folder and its marker, if they are missing."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        require_run_folder(path)
        return (path / MARKER).open("a+b", buffering=0)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError("--out", f"{path} cannot be a run folder: {error.strerror}. Choose another.") from None
    except OSError as error:
        raise _write_error(path, error) from None


def _lock(marker: BinaryIO, path: Path) -> None:
    """The lock is POSIX's, which dies with the process and, unlike flock, spans nodes on GPFS."""
    try:
        fcntl.lockf(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):  # POSIX allows either for a lock that is taken
        raise _busy_error(path) from None
    except OSError as error:  # some network file systems have no locks
        warn(f"{path} cannot be locked ({error.strerror}). Make sure that only one run uses it.")


def _busy_error(path: Path) -> InputError:
    return InputError("--out", f"another process is using {path}. Wait for it, or choose another folder.")


def require_run_folder(path: Path) -> None:
    """Refuse a folder that is neither new, nor empty, nor a run folder, since its files might be overwritten."""
    names = {entry.name for entry in path.iterdir()} if path.is_dir() else set()
    if names and MARKER not in names and not _holds_our_checkpoint(path):
        raise InputError("--out", f"{path} holds other files, such as {min(names)!r}. Choose a new or empty folder.")


def _holds_our_checkpoint(path: Path) -> bool:
    """A copy of a run folder may have lost its hidden marker. The header of every format has the key "facts"."""
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path / CHECKPOINTS[0]) as archive:
        return "header.npy" in archive.namelist() and b'"facts"' in archive.read("header.npy")
    return False


def has_checkpoint(path: Path) -> bool:
    return any((path / name).exists() for name in CHECKPOINTS)


def read_stamp(path: Path) -> str:
    """Of a claimed folder: which model its files belong to, or "" if that is not known."""
    marker = _markers[path.resolve()]
    return os.pread(marker.fileno(), MAX_STAMP_BYTES, 0).decode(errors="replace")


def write_stamp(path: Path, stamp: str) -> None:
    """Of a claimed folder. The marker is rewritten in place, since a new file would not carry the lock."""
    marker = _markers[path.resolve()]
    try:
        marker.truncate(0)
        marker.write(stamp.encode())
    except OSError as error:
        raise _write_error(path, error) from None


def remove(paths: Iterable[Path]) -> None:
    """Delete those of the files that exist."""
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise _write_error(path, error) from None


def _write_error(path: Path, error: OSError) -> RunError:
    return RunError(
        f"Cannot write {path}: {error.strerror or error}. What was stored before is intact. "
        "Free some disk space or mend the permissions, then run the same command again."
    )


@contextlib.contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on disk. The old one may be kept as `keep_as`."""
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            yield file
            # Without this, a power cut could leave the new name on a file whose data never reached the disk.
            file.flush()
            os.fsync(file.fileno())
        if keep_as and path.exists():
            path.replace(keep_as)
        partial.replace(path)  # a rename is atomic
    except OSError as error:
        raise _write_error(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def write_run_file(path: Path, run_file: RunFile) -> None:
    """Write run.toml into the folder, after the copies of the files that it names."""
    for name, original in run_file.attachments.items():
        with replacing(path / name) as copy, original.open("rb") as source:
            shutil.copyfileobj(source, copy)
    with replacing(path / "run.toml") as file:
        file.write(run_file.text.encode())


def write_table(path: Path, table: "DataFrame") -> None:
    """As CSV, with the same line ends on every platform."""
    with replacing(path) as file:
        table.to_csv(file, index=False, lineterminator="\n")


def write_npz(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """An uncompressed zip, with one .npy file for each of the named `arrays`."""
    # The type checker fears that an array might be named like numpy's own argument, allow_pickle.
    np.savez(file, **arrays)  # type: ignore[arg-type]
