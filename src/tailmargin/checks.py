"""Validation of values where they enter. Every message names the argument or config key."""

import math
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from tailmargin.exceptions import InputError, TooLargeError

Array = NDArray[Any]

_UNCHECKED_BYTES = 2**27  # a smaller allocation is not worth asking the system about


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    infinite: bool = False,
) -> float:
    """Return `value` as a float within the bounds. Strings are parsed, because YAML reads `inf` as one."""
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"{name} must be a {'' if infinite else 'finite '}number, got {value!r}.")
    if above is not None and result <= above:
        raise InputError(f"{name} must be above {above:g}, got {value}.")
    if least is not None and result < least:
        raise InputError(f"{name} must be at least {least:g}, got {value}.")
    if below is not None and result >= below:
        raise InputError(f"{name} must be below {below:g}, got {value}.")
    return result


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int. Floats such as 1e5 are accepted."""
    result = number(name, value, least=least)
    if result != int(result):
        raise InputError(f"{name} must be a whole number, got {value}.")
    return value if isinstance(value, int) else int(result)


def share(name: str, value: Any, example: float) -> float:
    """Return `value` as a float strictly between 0 and 1. The `example` is a usual one, for the message."""
    try:
        return number(name, value, above=0, below=1)
    except InputError:
        raise InputError(f"{name} must be a share between 0 and 1, such as {example:g}; got {value}.") from None


def bias_penalty(value: Any, name: str = "rho") -> float:
    try:
        return number(name, value, above=0, infinite=True)
    except InputError:
        raise InputError(f"{name} must be a number above 0, or inf for no bias; got {value!r}.") from None


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    if value not in list(options):
        raise InputError(f"{name} must be one of {', '.join(map(str, options))}; got {value!r}.")
    return value


def vector(name: str, values: Any, *, above: float | None = None, least: float | None = None) -> Array:
    """Return a read-only copy of a list of finite numbers, one for each class."""
    try:
        result = np.array(values, dtype=float)
    except (TypeError, ValueError):
        result = np.empty(0)
    if result.ndim != 1 or not result.size:
        raise InputError(f"{name} must be a list of numbers, one for each class; got {values!r}.")
    for extreme in (result.min(), result.max()):
        number(f"Every entry of {name}", float(extreme), above=above, least=least)
    result.flags.writeable = False
    return result


def class_counts(name: str, values: Any) -> Array:
    """Return the sizes (c,) of two or more classes, as read-only whole numbers of at least 1."""
    counts = vector(name, values)
    if len(counts) < 2:
        raise InputError(f"{name} must list at least two classes, got {len(counts)}.")
    if counts.min() < 1:
        raise InputError(f"{name} gives class {counts.argmin()} no examples; every class needs at least one.")
    if (counts != counts.round()).any() or counts.max() > 2**53:
        raise InputError(f"{name} must hold whole numbers below 2^53, got {counts.tolist()}.")
    counts = counts.astype(np.int64)
    counts.flags.writeable = False
    return counts


def available_memory() -> int:
    """Return the free bytes, within the limit of this process's container, Slurm job or `ulimit -v`."""
    process = psutil.Process()
    used = process.memory_info()
    left = [limit - used.rss for limit in memory_limits(Path("/"))]
    if hasattr(process, "rlimit") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        left.append(address_space - used.vms)
    return max(0, min([int(psutil.virtual_memory().available), *left]))


def memory_limits(root: Path) -> list[int]:
    """Return the limits in bytes of this process's control group and those above it, in both of Linux's layouts."""
    files = [root / "sys/fs/cgroup/memory.max"]
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
                group = Path(name.lstrip("/"))
                files += [root / "sys/fs/cgroup" / mount / level / file for level in (group, *group.parents)]
    limits = []
    for path in files:
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return limits


def fits_in_memory(what: str, size: float, fix: str) -> None:
    """Refuse an allocation of `size` bytes before it is made."""
    if size > _UNCHECKED_BYTES and size > (free := available_memory()):
        raise TooLargeError(f"{what} needs {size / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free. {fix}")


def check_finite(X: Array, name: str) -> None:
    """Raise an error that names the first entry of the matrix `X` that is NaN or infinite."""
    if not np.isfinite(X).all():
        row, column = np.argwhere(~np.isfinite(X))[0]
        raise InputError(
            f"{name} is {'NaN' if np.isnan(X[row, column]) else 'infinite'} at row {row}, column {column} "
            "(counting from 0). Fill in or remove such values."
        )
