"""The checkpoint: a zip of .npy arrays with a JSON header, and never a pickle. docs/outputs.md gives the format.

Every later release must open format 1. A change of layout raises FORMAT and converts older ones in `_read`.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, RunError, warn
from ..measure.recorders import Stored
from .folder import CHECKPOINTS, has_checkpoint, replacing

FORMAT = 1


@dataclass
class Checkpoint:
    """`header` describes the run. `parts` holds the "state" and each recorder's data, members first."""

    header: dict[str, Any]
    parts: dict[str, Stored]

    @property
    def step(self) -> int:
        return self.header["step"]

    def select(self, members: slice) -> "Checkpoint":
        parts = {
            name: Stored({key: array[members] for key, array in part.arrays.items()}, part.metadata)
            for name, part in self.parts.items()
        }
        return Checkpoint(self.header, parts)

    @staticmethod
    def join(shares: list["Checkpoint"]) -> "Checkpoint":
        if len(shares) == 1:
            return shares[0]
        parts = {
            name: Stored(
                {key: np.concatenate([s.parts[name].arrays[key] for s in shares]) for key in part.arrays}, part.metadata
            )
            for name, part in shares[0].parts.items()
        }
        return Checkpoint(shares[0].header, parts)


class Store:
    """The two checkpoints of a folder: the newest, and the one before it in case that is damaged."""

    def __init__(self, folder: Path) -> None:
        self.folder, (self.newest, self.previous) = folder, (folder / name for name in CHECKPOINTS)
        self._newest_is_sound = True

    def write(self, checkpoint: Checkpoint) -> None:
        arrays = {
            f"{name}.{key}": array for name, part in checkpoint.parts.items() for key, array in part.arrays.items()
        }
        header = {"format": FORMAT, **checkpoint.header, "arrays": list(arrays)}
        header["facts"] = {name: part.metadata for name, part in checkpoint.parts.items()}
        entries: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
        with replacing(self.newest, keep_as=self.previous if self._newest_is_sound else None) as file:
            np.savez(file, **entries)
        self._newest_is_sound = True

    def read(self) -> Checkpoint | None:
        """The newest sound checkpoint, or None in a folder that has never had one."""
        if not has_checkpoint(self.folder):
            return None
        for path in (self.newest, self.previous):
            try:
                checkpoint = _read(path)
            except (InputError, MemoryError):
                raise
            except Exception:  # damage shows as any of a dozen errors of zip, npy and JSON
                self._newest_is_sound = False
                continue
            if path == self.previous and self.newest.exists():
                warn(f"{self.newest} is damaged. Using the checkpoint before it, of step {checkpoint.step}.")
            return checkpoint
        raise RunError(
            f"The checkpoints in {self.folder} are damaged. Restore a copy, or start again in another folder."
        )


def _read(path: Path) -> Checkpoint:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if archive.zip is None or archive.zip.testzip() is not None:
            raise ValueError("a checksum does not match")
        header = json.loads(archive["header"].tobytes())
        if (found := header.pop("format")) > FORMAT:
            raise InputError(
                str(path), f"it has format {found}, and this release reads up to {FORMAT}. Upgrade torchepld."
            )
        parts = {name: Stored({}, metadata) for name, metadata in header.pop("facts").items()}
        for entry in header.pop("arrays"):
            name, key = entry.split(".")
            parts[name].arrays[key] = archive[entry]
    return Checkpoint(header, parts)
