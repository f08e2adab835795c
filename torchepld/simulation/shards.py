"""Checkpoints that all ranks write and read together, each its own share.

A rank that does not see rank 0's folder, for want of a common file system, passes its share through rank 0, which
then holds one such share at a time beside its own.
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
    """Rank 0 must hold the folder. All ranks call every method."""

    def __init__(self, folder: Path, ranks: Ranks, members: int, header_type: type[HeaderType]) -> None:
        self.folder = folder
        self.store = Store(folder, header_type)
        self.ranks = ranks
        self.shares = [ranks.share(members, rank) for rank in range(min(ranks.count, members))]
        self.remote = self._find_remote_ranks() if ranks.count > 1 else []

    def _find_remote_ranks(self) -> list[int]:
        def leave_sign() -> str:
            with replacing(sign := self.folder / f".{secrets.token_hex(8)}{PARTIAL}"):
                return sign.name

        sign = self.folder / self.ranks.on_rank_0(leave_sign)
        seen = False
        with contextlib.suppress(OSError):
            seen = sign.exists()
        sees = self.ranks.all_gather(seen)
        if self.ranks.leads:
            sign.unlink(missing_ok=True)
        return [rank for rank in range(1, self.ranks.count) if not sees[rank]]

    def write(self, own: Checkpoint[HeaderType]) -> None:
        ranks = self.ranks
        if len(self.shares) == 1:
            return ranks.on_rank_0(lambda: self.store.write(own))
        # The label is new, so that no file of a committed checkpoint is ever written again.
        label = ranks.on_rank_0(lambda: f"{own.step}-{secrets.token_hex(4)}")
        listed = [
            Share(self.store.share_name(label, rank), first=share.start, count=share.stop - share.start)
            for rank, share in enumerate(self.shares)
        ]
        ranks.on_every_rank(lambda: self._write_shares(own, [share.file for share in listed]))
        ranks.on_rank_0(lambda: self.store.write(own, listed))

    def _write_shares(self, own: Checkpoint[HeaderType], names: list[str]) -> None:
        rank = self.ranks.rank
        if rank >= len(names):
            return
        if rank in self.remote:
            return self.ranks.send(own, 0)
        failure = None
        for source in [rank, *(other for other in self.remote if self.ranks.leads and other < len(names))]:
            share = own if source == rank else self.ranks.receive(source)
            try:
                self.store.write_share(names[source], share)
            except RunError as error:  # the other ranks are still sending, and have to be heard out
                failure = failure or error
            del share
        if failure:
            raise failure

    def read(self, check: Callable[[HeaderType], None]) -> Checkpoint[HeaderType] | None:
        """This rank's share of the newest sound checkpoint, unless `check` refuses it. Idle ranks get member 0."""
        if not self.ranks.on_rank_0(self.store.exists):
            return None
        return self.store.first_sound(partial(self._read_share, check))

    def _read_share(self, check: Callable[[HeaderType], None], path: Path) -> Checkpoint[HeaderType] | None:
        ranks = self.ranks

        def header_is_sound() -> bool:
            if header := self.store.header_of(path):
                check(header)
            return bool(header)

        def share_of(rank: int) -> Checkpoint[HeaderType] | None:
            members = self.shares[rank] if rank < len(self.shares) else slice(0, 1)
            return unless_damaged(lambda: self.store.read_members(path, members))

        if not ranks.on_rank_0(header_is_sound):
            return None
        for rank in self.remote if ranks.leads else ():
            ranks.send(share_of(rank), rank)
        own = ranks.receive(0) if ranks.rank in self.remote else share_of(ranks.rank)
        return own if ranks.minimum(own is not None)[0] else None

    def remove(self) -> None:
        self.ranks.on_rank_0(self.store.remove)


def join_on_rank_0(own: Checkpoint[Header], ranks: Ranks) -> Checkpoint[Header]:
    """All members on rank 0, and its own on any other, for a run without a folder."""
    busy = min(ranks.count, own.header.members)
    if ranks.leads:
        return Checkpoint.join([own, *map(ranks.receive, range(1, busy))])
    if ranks.rank < busy:
        ranks.send(own, 0)
    return own
