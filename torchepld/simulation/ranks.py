"""Members shared out over the ranks of `torch.distributed`. One process is the case of one rank.

Ranks exchange only a few numbers a chunk, and states when tempering. All of it goes through Gloo on the host, so no
GPU's memory is touched, and ranks may share a GPU.

Most of the operations are *collective*: each rank waits in one until all have called it. A rank that leaves one out, or
raises an error alone, leaves the others waiting. That is why `on_every_rank` and `on_rank_0` pass errors on to all.
"""

import atexit
import contextlib
import importlib
import os
import socket
import textwrap
from collections.abc import Callable, Iterator, Mapping
from datetime import timedelta
from typing import Any, NamedTuple, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import InputError, RunError, warn
from ..launch import launched_as_rank, rank_and_size, timeout_seconds

T = TypeVar("T")
Message: TypeAlias = Any  # whatever another rank has pickled; its sender alone knows the type
MAX_REASON_LENGTH = 200  # characters of Gloo's own message that go into ours

# The Gloo group that stands beside each default group of another backend, which the user has made.
_host_groups: WeakKeyDictionary[object, "dist.ProcessGroup"] = WeakKeyDictionary()


class Location(NamedTuple):
    """Where a rank computes."""

    node: str
    device: str  # "cpu", or a GPU's UUID


def leave_ranks() -> None:
    """Ends Gloo's threads, provided that nothing holds the group. One that outlives Python may abort the process."""
    if launched_as_rank() and dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def _reporting_lost_contact() -> Iterator[None]:
    """Gloo raises a RuntimeError when another rank has died or timed out. This gives it a remedy."""
    try:
        yield
    except RuntimeError as error:
        first_line = str(error).partition("\n")[0]
        reason = textwrap.shorten(first_line, MAX_REASON_LENGTH, placeholder=" …")
        raise RunError(f"Lost contact with another rank ({reason}). Run the same command again to resume.") from None


def _join_job() -> None:
    """Make the default process group, from the variables that the launcher has set."""
    for name in ("MASTER_ADDR", "MASTER_PORT"):
        if not os.environ.get(name):
            raise InputError(name, "this environment variable is not set. Ranks need it to find rank 0.")
    rank, size = rank_and_size()
    # torch.func imports this module on first use, and its default arguments then hold the default group for good.
    # Imported before there is a group, it holds none, so `leave_ranks` can end Gloo's threads.
    importlib.import_module("torch.distributed.nn.functional")
    with _reporting_lost_contact():
        dist.init_process_group("gloo", rank=rank, world_size=size, timeout=timedelta(seconds=timeout_seconds()))
    atexit.register(leave_ranks)


def _host_group() -> "dist.ProcessGroup | None":
    """The default group if it is Gloo's, and otherwise a Gloo group beside it."""
    if not dist.is_initialized():
        raise InputError("distributed", "the process group has been destroyed. Keep it until the last run has ended.")
    world = dist.group.WORLD
    if dist.get_backend() == "gloo":
        return world
    if world not in _host_groups:
        with _reporting_lost_contact():
            group = dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout_seconds()))
        assert not isinstance(group, int)  # torch gives a number only to a rank outside the group, and none is
        _host_groups[world] = group
    return _host_groups[world]


def _attempt(work: Callable[[], T]) -> tuple[T | None, Exception | None]:
    """The result of `work`, or else the error that it raised for the user."""
    try:
        return work(), None
    except (InputError, RunError) as error:
        return None, error


class Ranks:
    """This process among the others of its run. Unless it is `distributed`, it is the only one.

    Every method but `share`, `send`, `receive` and `exchange` has to be called by all ranks, in the same order.

    Attributes:
        rank: This process's number, from 0.
        count: The number of ranks.
        on_this_node: How many ranks draw on this host's memory.
        on_this_device: How many draw on the memory of this rank's `device`.
    """

    def __init__(self, distributed: bool, device: torch.device) -> None:
        self.rank = 0
        self.count = 1
        self.on_this_node = 1
        self.on_this_device = 1
        if distributed and not dist.is_initialized() and launched_as_rank():
            _join_job()
        if distributed and dist.is_initialized():
            self.rank = dist.get_rank()
            self.count = dist.get_world_size()
            self._count_neighbours(device)

    def _count_neighbours(self, device: torch.device) -> None:
        """Find out how many ranks share this node and this device."""
        # Slurm may show each rank its own GPU as cuda:0, so only the UUID tells them apart.
        device_name = str(torch.cuda.get_device_properties(device).uuid) if device.type == "cuda" else "cpu"
        here = Location(socket.gethostname(), device_name)
        locations = self.all_gather(here)
        self.on_this_node = sum(location.node == here.node for location in locations)
        self.on_this_device = locations.count(here)
        gpus = [location for location in locations if location.device != "cpu"]
        if len(set(gpus)) < len(gpus):
            warn("Several ranks share one GPU, which is slower than one rank on it. Start one rank for each GPU.")

    @property
    def leads(self) -> bool:
        """Whether this is rank 0, which holds the folder and speaks to the user."""
        return self.rank == 0

    def share(self, members: int, rank: int | None = None) -> slice:
        """Which of so many `members` a rank gets, by default this one. The first get more, and the last maybe none."""
        rank = self.rank if rank is None else rank
        size, remainder = divmod(members, self.count)
        # The first `remainder` ranks get one member more.
        start = rank * size + min(rank, remainder)
        stop = (rank + 1) * size + min(rank + 1, remainder)
        return slice(start, stop)

    def minimum(self, *numbers: int) -> list[int]:
        """The smallest of each number over the ranks."""
        if self.count == 1:
            return list(numbers)
        packed = torch.tensor(numbers, dtype=torch.int64, device="cpu")
        with _reporting_lost_contact():
            dist.all_reduce(packed, dist.ReduceOp.MIN, group=_host_group())
        return packed.tolist()

    def all_gather(self, value: T) -> list[T]:
        """Every rank's small value, on every rank."""
        if self.count == 1:
            return [value]
        values: list[Message] = [None] * self.count
        with _reporting_lost_contact():
            dist.all_gather_object(values, value, group=_host_group())
        return values

    def on_every_rank(self, work: Callable[[], T]) -> T:
        """The result of this rank's `work`. If any rank's fails, all raise its error."""
        if self.count == 1:
            return work()
        value, failure = _attempt(work)
        all_failures = self.all_gather(failure)
        for error in (failure, *all_failures):  # this rank's own comes first
            if error:
                raise error
        return value  # type: ignore[return-value]

    def on_rank_0(self, work: Callable[[], T]) -> T:
        """Rank 0 does `work`, and all get its small result, or raise its error."""
        if self.count == 1:
            return work()
        outcome: list[Message] = [_attempt(work) if self.leads else None]
        with _reporting_lost_contact():
            dist.broadcast_object_list(outcome, 0, group=_host_group())
        value, error = outcome[0]
        if error:
            raise error
        return value

    def send(self, value: object, rank: int) -> None:
        """To one `rank`, which has to `receive` it."""
        with _reporting_lost_contact():
            dist.send_object_list([value], rank, group=_host_group())

    def receive(self, rank: int) -> Message:
        """What that `rank` has sent."""
        values: list[Message] = [None]
        with _reporting_lost_contact():
            dist.recv_object_list(values, rank, group=_host_group())
        return values[0]

    def exchange(self, outgoing: Mapping[int, Tensor]) -> dict[int, Tensor]:
        """Trade a tensor with each of some ranks for one of the same shape. Only those ranks take part."""
        sent = {rank: tensor.cpu().contiguous() for rank, tensor in outgoing.items()}
        received = {rank: torch.empty_like(tensor) for rank, tensor in sent.items()}
        with _reporting_lost_contact():
            # All transfers are posted before any is waited for, so no two ranks can wait for each other.
            requests = [dist.irecv(tensor, rank, group=_host_group()) for rank, tensor in received.items()]
            requests += [dist.isend(tensor, rank, group=_host_group()) for rank, tensor in sent.items()]
            for request in requests:
                request.wait()  # type: ignore[union-attr]
        return {rank: tensor.to(outgoing[rank].device) for rank, tensor in received.items()}
