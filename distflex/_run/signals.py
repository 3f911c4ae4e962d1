"""Signals that ask a run to checkpoint and stop. This imports nothing slow, so that the command
can listen from its first moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_received = False


def received() -> bool:
    return _received


def listen() -> None:
    """Call this again after MPI and PETSc have started: they install handlers of their own."""
    for number in _SIGNALS:
        signal.signal(number, _note)


def hold() -> None:
    """Keep the signals pending, in this thread and in those that libraries go on to start."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


def release() -> None:
    listen()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)


@contextmanager
def listening() -> Iterator[None]:
    """Listen for the length of a call from Python, then give the caller's handlers back."""
    global _received
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    listen()
    try:
        yield
    finally:
        _received = False
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _note(number: int, frame: object) -> None:
    global _received
    _received = True
