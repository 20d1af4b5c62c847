"""Checkpoints in torch's own format: atomic, versioned, and loaded under `weights_only`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from tailmargin.atomic import atomic
from tailmargin.exceptions import InputError
from tailmargin.files import check_version

_FORMAT = 5


def read_torch(path: Path) -> dict[str, Any]:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # zip and pickle errors alike
        raise InputError(f"{path} is missing, truncated or damaged. Train the run again.") from None
    check_version(path, content.get("format_version") if isinstance(content, dict) else None, _FORMAT)
    return content


def write_torch(path: Path, content: Mapping[str, Any]) -> None:
    with atomic(path) as file:
        torch.save({**content, "format_version": _FORMAT}, file)
