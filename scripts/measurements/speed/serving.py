"""From a cold start to the answer for one row: an exported graph, against the model itself."""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import tailmargin as tm
from measurements.problems.draws import draw
from measurements.speed.timing import interleaved
from tailmargin.model.export.checked import exported
from tailmargin.terminal import print_table, show

_TABLES = ("german", "hypothyroid", "fars")
_ROUNDS = 7
_LOADING = "import tailmargin as tm; tm.load('model').predict({row})"
_SERVING = """
import numpy as np, onnxruntime
session, row = onnxruntime.InferenceSession('model.onnx'), {row}
session.run(None, {{each.name: np.array([row[each.name]]) for each in session.get_inputs()}})
"""


def against_loading() -> None:
    show("A new process that answers one row")
    lines = []
    for name in _TABLES:
        problem = draw(name, Path(), "table", 0)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            rows = problem.X.add_prefix("column ")  # type: ignore[union-attr]
            tm.TailMarginClassifier().fit(rows, problem.y).save(Path(folder, "model"))
            graph = exported(tm.load(Path(folder, "model")), "")
            Path(folder, "model.onnx").write_bytes(graph.content)
            cells = rows.dropna().iloc[0]
            row = {each.name: (str if each.dtype is str else float)(cells[each.name]) for each in graph.inputs}
            timers = [partial(_seconds, code.format(row=row), folder) for code in (_SERVING, _LOADING)]
            served, loaded = interleaved(_ROUNDS, *timers)
        lines.append([name, served, loaded, served / loaded])
    print_table(["table", "onnxruntime, s", "tm.load, s", "ratio"], lines)


def _seconds(code: str, folder: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start
