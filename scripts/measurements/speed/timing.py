"""Timing, and running a measurement in a process of its own so that its peak memory is its own."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

ROOT = Path(__file__).parents[3]


def timed(work: Callable[[], T], repeats: int = 7, budget: float = 3.0) -> tuple[float, T]:
    """Return the median time of up to `repeats` calls, and the last result. It stops after `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def interleaved(rounds: int, *timers: Callable[[], float]) -> list[float]:
    """Return each timer's median over `rounds` in which they take turns, so that a slow minute slows them all."""
    seconds = [[timer() for timer in timers] for _ in range(rounds)]
    return list(map(statistics.median, zip(*seconds)))


def peak_gigabytes() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, ru_maxrss starts from the parent's peak.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9


def _with_peak(work: Callable[[], T]) -> tuple[T, float]:
    return work(), peak_gigabytes()


def isolated(work: Callable[[], T], timeout: float | None = None) -> tuple[T, float]:
    """Return the result of `work` in a new process, and that process's peak memory in GB.

    After `timeout` seconds, it raises `multiprocessing.TimeoutError`.
    """
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(_with_peak, (work,)).get(timeout)
