"""What torchrun or a batch script tells a process about its place in a job. It needs no torch."""

import os

from .errors import InputError

DEFAULT_TIMEOUT = 1800  # seconds; a rank may wait this long for a slow neighbour or a slow disk
_FIRST_PARENT = os.getppid()


def _number(name: str) -> int | None:
    """An empty variable, as `export A=$UNSET` leaves, counts as unset."""
    text = os.environ.get(name, "").strip()
    if text and not text.isdecimal():
        raise InputError(name, f"this environment variable is {text!r}. Set it to a whole number, or unset it.")
    return int(text) if text else None


def rank_and_size() -> tuple[int, int]:
    """(0, 1) unless RANK is set. Slurm's own count stands in for a missing WORLD_SIZE."""
    rank = _number("RANK")
    if rank is None:
        return 0, 1
    size = _number("WORLD_SIZE") or _number("SLURM_STEP_NUM_TASKS") or _number("SLURM_NTASKS") or 1
    if rank >= size:
        raise InputError(
            "WORLD_SIZE", f"RANK is {rank}, but the job has {size} rank(s). Set it to the number of ranks."
        )
    return rank, size


def launched_as_rank() -> bool:
    return rank_and_size()[1] > 1


def local_rank() -> int | None:
    """The rank's number on its node, if the launcher gave one."""
    number = _number("LOCAL_RANK")
    if number is None and launched_as_rank():
        return _number("SLURM_LOCALID")
    return number


def timeout_seconds() -> int:
    """How long a rank waits for the others before it takes them for lost."""
    return _number("TORCHEPLD_TIMEOUT") or DEFAULT_TIMEOUT


def launcher_died() -> bool:
    """Only torchrun counts: a run under nohup outlives its shell on purpose."""
    return "TORCHELASTIC_RUN_ID" in os.environ and os.getppid() != _FIRST_PARENT
