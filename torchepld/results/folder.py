"""A run folder: claimed by one process at a time, and written so that a kill or a full disk harms nothing."""

import contextlib
import fcntl
import os
import shutil
import threading
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from ..errors import InputError, RunError, warn
from ..io.runfile import RunFile

if TYPE_CHECKING:
    from pandas import DataFrame

MARKER = ".torchepld"  # marks the folder as ours, carries the lock, and holds the stamp of the model
CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")
PARTIAL = ".partial"
# A process's own lock does not keep it out, and closing any handle of the file drops it. So the marker is opened once.
_markers: dict[Path, BinaryIO] = {}
_claiming = threading.Lock()


@contextlib.contextmanager
def claim(path: Path) -> Iterator[Path]:
    """Hold the folder. The lock is POSIX's, which dies with the process and, unlike flock, spans nodes on GPFS."""
    place = path.resolve()
    with _claiming:
        if place in _markers:
            raise _busy(path)
        marker = _markers[place] = _open_marker(path)
    try:
        try:
            fcntl.lockf(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise _busy(path) from None
        except OSError as error:
            warn(f"{path} cannot be locked ({error.strerror}). Make sure that only one run uses it.")
        for leftover in path.glob(f".*{PARTIAL}"):
            leftover.unlink(missing_ok=True)
        yield path
    finally:
        marker.close()
        del _markers[place]


def _busy(path: Path) -> InputError:
    return InputError("--out", f"another process is using {path}. Wait for it, or choose another folder.")


def require_ours(path: Path) -> None:
    names = {entry.name for entry in path.iterdir()} if path.is_dir() else set()
    if names and MARKER not in names and not _holds_our_checkpoint(path):
        raise InputError("--out", f"{path} holds other files, such as {min(names)!r}. Choose a new or empty folder.")


def _open_marker(path: Path) -> BinaryIO:
    try:
        path.mkdir(parents=True, exist_ok=True)
        require_ours(path)
        return (path / MARKER).open("a+b", buffering=0)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError("--out", f"{path} cannot be a run folder: {error.strerror}. Choose another.") from None
    except OSError as error:
        raise _write_error(path, error) from None


def read_stamp(path: Path) -> str:
    """Of a claimed folder: which model its files belong to, or "" if that is not known."""
    return os.pread(_markers[path.resolve()].fileno(), 64, 0).decode(errors="replace")


def write_stamp(path: Path, stamp: str) -> None:
    marker = _markers[path.resolve()]
    try:
        marker.truncate(0)
        marker.write(stamp.encode())
    except OSError as error:
        raise _write_error(path, error) from None


def remove(paths: Iterable[Path]) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise _write_error(path, error) from None


def _holds_our_checkpoint(path: Path) -> bool:
    """A copy of a run folder may have lost its hidden marker."""
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path / CHECKPOINTS[0]) as archive:
        return "header.npy" in archive.namelist() and b'"facts"' in archive.read("header.npy")
    return False


def _write_error(path: Path, error: OSError) -> RunError:
    return RunError(
        f"Cannot write {path}: {error.strerror or error}. What was stored before is intact. "
        "Free some disk space or mend the permissions, then run the same command again."
    )


@contextlib.contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on disk. The old one may be kept."""
    aside = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        with aside.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if keep_as and path.exists():
            path.replace(keep_as)
        aside.replace(path)
    except OSError as error:
        raise _write_error(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            aside.unlink(missing_ok=True)


def has_checkpoint(path: Path) -> bool:
    return any((path / name).exists() for name in CHECKPOINTS)


def write_run_file(path: Path, run_file: RunFile) -> None:
    for name, origin in run_file.attachments.items():
        with replacing(path / name) as file, origin.open("rb") as source:
            shutil.copyfileobj(source, file)
    with replacing(path / "run.toml") as file:
        file.write(run_file.text.encode())


def write_table(path: Path, table: "DataFrame") -> None:
    with replacing(path) as file:
        table.to_csv(file, index=False, lineterminator="\n")
