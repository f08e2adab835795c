"""The errors and warnings that users see."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the key and the remedy; the command exits with status 2.

    Args:
        key: The input that is at fault, as a run file names it, such as "bond[0].shell". It is kept as `key`.
        message: What is wrong with it, and what to do. It is kept as `message`.

    >>> try:
    ...     Run(dt=-1)
    ... except InputError as error:
    ...     print(error.key)
    run.dt
    """

    def __init__(self, key: str, message: str) -> None:
        super().__init__(key, message)
        self.key = key
        self.message = message

    def __str__(self) -> str:
        return f"{self.key}: {self.message}"


class ShapeError(InputError):
    """An array of values that does not fit the lattice or the sweep."""


class RunError(RuntimeError):
    """A run could not go on. Its last good checkpoint is kept; the command exits with status 1."""


class Stopped(Exception):
    """A signal or the time limit ended a run early. The same call resumes it; the command exits with status 75."""


class EpldWarning(UserWarning):
    """Something legal that is probably not what was meant, or a result that should not be trusted yet.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=EpldWarning):  # stop at the first doubt
    ...     simulation = Simulation.from_file("relaxation")
    """


def warn(message: str) -> None:
    warnings.warn(message, EpldWarning, stacklevel=3)


def suggest(word: str, known: Iterable[str]) -> str:
    """Advice on a name that is not among `known`: the nearest one, or else the list."""
    names = list(known)
    same = [name for name in names if name.lower() == word.lower()]
    near = same or difflib.get_close_matches(word, names, n=1)
    if near:
        return f"Did you mean {near[0]!r}?"
    return "Use one of: " + ", ".join(names[:30]) + (", ..." if len(names) > 30 else ".")
