"""Ctrl-C, even while compiled code is running and Python cannot hear it."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_GRACE_SECONDS = 1.5


@contextmanager
def interruptible() -> Iterator[None]:
    """End the process with status 130 soon after Ctrl-C.

    Python handles a signal only between its own instructions, and a compiled solve is one
    instruction. So a thread hears the signal, gives the block a moment to unwind, and then exits.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard, sent = socket.socketpair()
    sent.setblocking(False)
    unwound = threading.Event()

    def watch() -> None:
        while number := heard.recv(1):
            if number[0] == signal.SIGINT:
                unwound.wait(_GRACE_SECONDS)
                show_cursor = "\x1b[?25h" if sys.stderr.isatty() else ""
                os.write(2, f"{show_cursor}\nInterrupted.\n".encode())
                os._exit(130)

    def ignored(error: "sys.UnraisableHookArgs") -> None:
        # Raised within a callback, the interrupt would be printed with a traceback and dropped.
        if error.exc_type is not KeyboardInterrupt:
            hook(error)

    hook, sys.unraisablehook = sys.unraisablehook, ignored
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    earlier = signal.set_wakeup_fd(sent.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        sys.unraisablehook = hook
        unwound.set()
        sent.close()
        watcher.join()
        heard.close()
