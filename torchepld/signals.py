"""The signals by which a user or a batch system asks a run to stop."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


@contextlib.contextmanager
def on_stop_signal(react: Callable[[str], object]) -> Iterator[None]:
    """Call `react` with the signal's name, in place of dying. Only the main thread can be told of signals."""

    def handle(number: int, _frame: object) -> None:
        react(signal.Signals(number).name)

    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
