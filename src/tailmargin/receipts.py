"""What this user's own commands have written or run, which tells that from a file that was edited or received.

A receipt is an empty file that is named by a digest. Without one, the user is asked for `--force` or `--trust`, so
losing them loses nothing.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path


def keep_receipt(*facts: str) -> None:
    with suppress(OSError):  # as in a home folder that is read-only
        receipt = _receipt(facts)
        receipt.parent.mkdir(parents=True, exist_ok=True)
        receipt.touch()


def has_receipt(*facts: str) -> bool:
    return os.path.exists(_receipt(facts))


def _receipt(facts: tuple[str, ...]) -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(state, "tailmargin", "receipts", hashlib.sha256(ascii(facts).encode()).hexdigest())
