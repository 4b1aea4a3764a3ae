"""Ctrl-C that always stops a command."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Make Ctrl-C end the block in a `KeyboardInterrupt`, wherever it arrives.

    Python drops one that is raised inside JAX's garbage-collection callback, where it often lands,
    and extension modules turn it into other errors.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, usual_hook = False, sys.unraisablehook
    retries: list[threading.Timer] = []

    def on_signal(*_: Any) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def on_dropped(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            return usual_hook(dropped)
        retries.append(threading.Timer(0.02, _thread.interrupt_main))
        retries[-1].start()

    signal.signal(signal.SIGINT, on_signal)
    sys.unraisablehook = on_dropped
    try:
        yield
    except Exception:
        if not pressed:
            raise
    finally:
        for retry in retries:
            retry.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = usual_hook
    if pressed:
        raise KeyboardInterrupt
