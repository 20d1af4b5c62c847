"""Timing, and running a measurement in a process of its own so that its peak memory is its own."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 7, budget: float = 3.0) -> tuple[float, T]:
    """The median time of up to `repeats` calls, stopping once `budget` seconds are spent."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def peak_gigabytes() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, ru_maxrss starts from the parent's peak.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9


def _with_peak(function: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[T, float]:
    return function(*arguments), peak_gigabytes()


def isolated(function: Callable[..., T], *arguments: Any, timeout: float | None = None) -> tuple[T, float] | None:
    """The result and the process's peak memory in GB, or None after `timeout` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_with_peak, (function, arguments)).get(timeout)
        except multiprocessing.TimeoutError:
            return None
