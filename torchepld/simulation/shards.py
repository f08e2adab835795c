"""Checkpoints that all ranks write and read together, each its own share.

The shares are written first, and rank 0 then commits them by writing the file that lists them. So a run that is killed
on the way leaves the previous checkpoint whole.

A *remote* rank does not see rank 0's folder, for want of a common file system. It passes its share through rank 0,
which then holds one such share at a time beside its own.
"""

import contextlib
import secrets
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Generic

from ..errors import RunError
from ..results.checkpoint import Checkpoint, Store, unless_damaged
from ..results.folder import PARTIAL, replacing
from ..results.header import Header, HeaderType, Share
from .ranks import Ranks


class SharedStore(Generic[HeaderType]):
    """The checkpoints of so many `members` in a `folder`, which rank 0 must hold. All ranks call every method.

    Attributes:
        store: The files themselves, as one process sees them.
        shares: The members of each rank that has any.
        remote_ranks: Those that do not see the folder.
    """

    def __init__(self, folder: Path, ranks: Ranks, members: int, header_type: type[HeaderType]) -> None:
        self.folder = folder
        self.store = Store(folder, header_type)
        self.ranks = ranks
        self.shares = [ranks.share(members, rank) for rank in range(min(ranks.count, members))]
        self.remote_ranks = self._find_remote_ranks() if ranks.count > 1 else []

    def _find_remote_ranks(self) -> list[int]:
        """Rank 0 leaves a file of a random name, and each rank looks for it. The same path alone proves nothing."""

        def leave_marker() -> str:
            path = self.folder / f".{secrets.token_hex(8)}{PARTIAL}"
            with replacing(path):
                return path.name

        marker = self.folder / self.ranks.on_rank_0(leave_marker)
        sees_marker = False
        with contextlib.suppress(OSError):
            sees_marker = marker.exists()
        sees_folder = self.ranks.all_gather(sees_marker)
        if self.ranks.leads:
            marker.unlink(missing_ok=True)
        return [rank for rank in range(1, self.ranks.count) if not sees_folder[rank]]

    def write(self, local: Checkpoint[HeaderType]) -> None:
        """Store one checkpoint, of which `local` is this rank's share."""
        ranks = self.ranks
        if len(self.shares) == 1:
            ranks.on_rank_0(lambda: self.store.write(local))
            return
        # The label is new, so that no file of a committed checkpoint is ever written again.
        label = ranks.on_rank_0(lambda: f"{local.step}-{secrets.token_hex(4)}")
        listing = [
            Share(self.store.share_name(label, rank), first=share.start, count=share.stop - share.start)
            for rank, share in enumerate(self.shares)
        ]
        ranks.on_every_rank(lambda: self._write_shares(local, [share.file for share in listing]))
        ranks.on_rank_0(lambda: self.store.write(local, listing))

    def _write_shares(self, local: Checkpoint[HeaderType], file_names: list[str]) -> None:
        """Write this rank's share, or send it to rank 0. Each rank with members has one of the `file_names`."""
        rank = self.ranks.rank
        if rank >= len(file_names):
            return
        if rank in self.remote_ranks:
            self.ranks.send(local, 0)
            return
        sources = [rank]
        if self.ranks.leads:
            sources += [remote for remote in self.remote_ranks if remote < len(file_names)]
        failure = None
        for source in sources:
            share = local if source == rank else self.ranks.receive(source)
            try:
                self.store.write_share(file_names[source], share)
            except RunError as error:  # the other ranks are still sending, and have to be heard out
                failure = failure or error
            del share  # before the next one arrives
        if failure:
            raise failure

    def read(self, check: Callable[[HeaderType], None]) -> Checkpoint[HeaderType] | None:
        """This rank's share of the newest sound checkpoint, unless `check` refuses it. Idle ranks get member 0."""
        if not self.ranks.on_rank_0(self.store.exists):
            return None
        return self.store.first_sound(partial(self._read_share, check))

    def _read_share(self, check: Callable[[HeaderType], None], path: Path) -> Checkpoint[HeaderType] | None:
        """From the checkpoint at `path`. If any rank finds damage, all get None, and so fall back on the same one."""
        ranks = self.ranks

        def header_is_sound() -> bool:
            header = self.store.header_of(path)
            if header:
                check(header)
            return bool(header)

        def share_of(rank: int) -> Checkpoint[HeaderType] | None:
            members = self.shares[rank] if rank < len(self.shares) else slice(0, 1)
            return unless_damaged(lambda: self.store.read_members(path, members))

        if not ranks.on_rank_0(header_is_sound):
            return None
        if ranks.leads:
            for rank in self.remote_ranks:
                ranks.send(share_of(rank), rank)
        local = ranks.receive(0) if ranks.rank in self.remote_ranks else share_of(ranks.rank)
        (all_are_sound,) = ranks.minimum(local is not None)
        return local if all_are_sound else None

    def remove(self) -> None:
        self.ranks.on_rank_0(self.store.remove)


def join_on_rank_0(local: Checkpoint[Header], ranks: Ranks) -> Checkpoint[Header]:
    """All members on rank 0, and the `local` share on any other, for a run without a folder."""
    busy_ranks = min(ranks.count, local.header.members)
    if ranks.leads:
        others = [ranks.receive(rank) for rank in range(1, busy_ranks)]
        return Checkpoint.join([local, *others])
    if ranks.rank < busy_ranks:
        ranks.send(local, 0)
    return local
