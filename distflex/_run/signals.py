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


def survive_closed_pipes() -> None:
    """Python ignores SIGPIPE, so that writing to a closed pipe is an error that can be handled.
    PETSc takes that signal over when it starts, and reports a crash. This gives it back."""
    pythons_handler = signal.getsignal(signal.SIGPIPE)
    if pythons_handler is not None and _is_main_thread():
        signal.signal(signal.SIGPIPE, pythons_handler)


def hold() -> None:
    """Keep the signals pending, in this thread and in those that libraries go on to start."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


def release() -> None:
    listen()
    survive_closed_pipes()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)


@contextmanager
def listening() -> Iterator[None]:
    """Listen for the length of a call from Python, then give the caller's handlers back."""
    global _received
    if not _is_main_thread():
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


def _is_main_thread() -> bool:
    """Only that one may set a signal's handler."""
    return threading.current_thread() is threading.main_thread()


def _note(number: int, frame: object) -> None:
    global _received
    _received = True
