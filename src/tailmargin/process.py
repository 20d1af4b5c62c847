"""This process's environment, and the signal that ends it."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(BaseException):
    """SIGTERM arrived. Like `KeyboardInterrupt`, it passes every handler of errors."""


def raise_on_sigterm() -> None:
    """Make the next SIGTERM raise `Terminated`."""

    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a second one ends the process at once
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)


@contextmanager
def environment(**values: str) -> Iterator[None]:
    """Set variables for a block. Whatever the block sets itself is undone too."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)
