"""Messages, progress and tables for a person at a terminal or reading a job's log."""

import io
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

T = TypeVar("T")

# What a terminal would obey: the C0 and C1 codes, and the overrides of the direction of writing.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_BRIEF_SECONDS = 0.5
_step_starts: list[float] = []  # when each step that is still running began


def visible(text: str) -> str:
    """Return `text` with each control character but the line break written out, as Python's `repr` would."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def show(result: object = "") -> None:
    """Print a result on standard output."""
    print(visible(str(result)), flush=True)


def say(message: str) -> None:
    """Print a message on standard error."""
    print(f"{_clear()}{visible(message)}", file=sys.stderr, flush=True)


def fail(error: object) -> NoReturn:
    """End the process with an error's message."""
    sys.exit(visible(f"Error: {error}"))


def _clear() -> str:
    return "\r\033[K" if sys.stderr.isatty() else ""


def plain_output() -> None:
    """Print warnings as one line, without the source that raised them, and escape what the locale cannot show."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"Warning: {message}")

    warnings.showwarning = show_warning
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextmanager
def working(label: str) -> Iterator[Callable[[str], None]]:
    """Show that a slow step is running, and stay silent for a quick one. Yields a function to set its detail.

    While a step inside it runs for more than a moment, only that one is shown.
    """
    done = threading.Event()
    start = time.monotonic()
    is_live = sys.stderr.isatty()  # a terminal redraws one line, and a log gets new ones ever less often
    suffix = ""

    def set_detail(detail: str) -> None:
        nonlocal suffix
        suffix = f": {detail}"

    def redraw() -> None:
        delay = 1.0 if is_live else 3.0
        while not done.wait(delay):
            now = time.monotonic()
            if not any(start < inner < now - _BRIEF_SECONDS for inner in _step_starts):
                line = f"{_clear()}{visible(label + suffix)} ({now - start:.0f} s)"
                print(line if is_live else f"{line}\n", end="", file=sys.stderr, flush=True)
            delay = 0.5 if is_live else min(2 * delay, 60)

    thread = threading.Thread(target=redraw, daemon=True)
    _step_starts.append(start)
    thread.start()
    try:
        yield set_detail
    finally:
        done.set()
        thread.join()
        _step_starts.remove(start)
        print(_clear(), end="", file=sys.stderr, flush=True)


def track(items: Sequence[T], label: str) -> Iterator[T]:
    """Yield the `items`, showing the share that is done."""
    with working(label) as update:
        for index, item in enumerate(items):
            update(f"{index / len(items):.0%}")
            yield item


def cell(value: Any) -> str:
    """Return a value as a table shows it, on one line and with a dash for None and NaN."""
    if value is None or value != value:
        return "-"
    return f"{value:.3f}" if isinstance(value, float) else visible(str(value)).replace("\n", r"\n")


def interval_cell(ends: Sequence[float]) -> str:
    return f"{ends[0]:.2f} to {ends[1]:.2f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: Sequence[int] = (0,)) -> None:
    """Print a table whose `left` columns are aligned left. Cells are never read as markup or cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(cell(name)), justify="left" if index in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell(value)) for value in row))
    Console(width=None if sys.stdout.isatty() else 400).print(table)
