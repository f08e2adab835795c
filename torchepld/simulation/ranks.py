"""Members shared out over the ranks of `torch.distributed`. One process is the case of one rank.

Only rank 0 touches the run folder, so the nodes need no common file system.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ..errors import InputError, RunError

T = TypeVar("T")


def launched_as_rank() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ


def local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", "0"))


def leave_ranks() -> None:
    if launched_as_rank() and dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def _together() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        reason = str(error).partition("\n")[0][:200]
        raise RunError(f"Lost contact with another rank ({reason}). Run the same command again to resume.") from None


class Ranks:
    def __init__(self, distributed: bool, device: torch.device) -> None:
        self.device, self.rank, self.count = device, 0, 1
        if distributed and not dist.is_initialized() and launched_as_rank():
            if device.type == "cuda":
                torch.cuda.set_device(device)
            with _together():
                dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        if distributed and dist.is_initialized():
            self.rank, self.count = dist.get_rank(), dist.get_world_size()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, members: int, rank: int | None = None) -> slice:
        """A rank's members. The first ranks get the larger shares, and the last may get none."""
        rank = self.rank if rank is None else rank
        size, extra = divmod(members, self.count)
        return slice(rank * size + min(rank, extra), (rank + 1) * size + min(rank + 1, extra))

    def least(self, *numbers: int) -> list[int]:
        """The smallest of each number over the ranks."""
        if self.count == 1:
            return list(numbers)
        packed = torch.tensor(numbers, device=self.device)
        with _together():
            dist.all_reduce(packed, dist.ReduceOp.MIN)
        return packed.tolist()

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and nothing on the others."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count * self.leads
        with _together():
            dist.gather_object(value, values or None)
        return values

    def deal(self, work: Callable[[], list[T]]) -> T:
        """Rank 0 does `work`, which returns one value per rank. If it fails, every rank raises its error."""
        if self.count == 1:
            return work()[0]
        values: list[Any] | None = None
        received: list[Any] = [None]
        if self.leads:
            try:
                values = work()
            except (InputError, RunError) as error:
                values = [error] * self.count
        with _together():
            dist.scatter_object_list(received, values)
        if isinstance(received[0], Exception):
            raise received[0]
        return received[0]

    def lead(self, work: Callable[[], object]) -> None:
        """Rank 0 does `work`, and the others wait to hear that it succeeded."""

        def done() -> list[None]:
            work()
            return [None] * self.count

        self.deal(done)
