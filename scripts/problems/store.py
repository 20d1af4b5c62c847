"""Measurements on disk, so that an interrupted script continues. One is reused only for the same code and data."""

import hashlib
from argparse import ArgumentParser
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tailmargin
from tailmargin.files import read_json, write_json

SCRIPTS = Path(__file__).parents[1]
ALL_CODE = (Path(tailmargin.__file__).parent, SCRIPTS)
_LIBRARIES = (
    *("numpy", "scipy", "pandas", "scikit-learn"),
    *("imbalanced-learn", "lightgbm", "cleanlab", "crepes", "scikit-activeml"),
)


def add_store_options(parser: ArgumentParser, seeds: int, out: Path) -> None:
    """Add the options that every measuring script has."""
    parser.add_argument(
        "--folder", "--embeddings", type=Path, default=Path(), help="the data folder that docs/comparison.md describes"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=range(seeds), help=f"default: 0 to {seeds - 1}")
    parser.add_argument("--out", type=Path, default=out, help="where measurements are kept (default: %(default)s)")
    parser.add_argument("--jobs", type=int, default=-1, help="fits at once (default: one for each core)")


@cache
def digest_of_code(places: tuple[Path, ...]) -> str:
    """Return a digest of these Python files, of those in these folders, and of the libraries' versions."""
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for place in places:
        for path in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
            digest.update(path.read_bytes())
    return digest.hexdigest()


def digest_of_data(*parts: Any) -> str:
    """Return a digest of the contents of these arrays and data frames."""
    digest = hashlib.sha256()
    for part in parts:
        values = pd.util.hash_pandas_object(part).to_numpy() if isinstance(part, pd.DataFrame) else part
        digest.update(repr(part.shape).encode())
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def kept(out: Path, name: str, digests: tuple[str, ...], measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return the measurement `name` from the folder `out`. It is made anew unless it has these `digests`."""
    path = out / f"{name}.json"
    if not path.exists() or read_json(path, 1).get("digests") != list(digests):
        out.mkdir(parents=True, exist_ok=True)
        write_json(path, {**measure(), "digests": digests}, 1)
    return read_json(path, 1)
