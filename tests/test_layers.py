"""The one-way order of the package, with imports inside functions and for types counted too."""

import ast
import re
from graphlib import TopologicalSorter

from helpers import ROOT

PACKAGE = ROOT / "src/tailmargin"
# Each may import from its own folder, and from later rows. The small modules come last.
ROWS = [
    ["cli"],
    ["commands"],
    ["launch"],
    ["figures", "tracking"],
    ["experiment", "report", "planning"],
    ["estimator", "tuned_offsets"],
    ["training"],
    ["runs", "encoders", "auto"],
    ["data", "theory"],
    ["margin"],
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): set(imports(path))
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}
OWN = {
    name: {other for other in MODULES if any(f"{each}.".startswith(f"{other}.") for each in used)}
    for name, used in MODULES.items()
}


def row(module):
    folder = module.split(".")[1]
    found = [index for index, names in enumerate(ROWS) if folder in names]
    assert found or module.count(".") == 1, f"{folder} has no row"
    return found[0] if found else len(ROWS)


def test_imports_go_one_way():
    wrong = [
        (name, other)
        for name, used in OWN.items()
        for other in used
        if name.split(".")[1] != other.split(".")[1] and row(other) <= row(name) and row(other) < len(ROWS)
    ]
    assert not wrong


def test_there_is_no_cycle():
    assert len(list(TopologicalSorter(OWN).static_order())) == len(MODULES)


def test_libraries_stay_where_they_belong():
    def users(pattern):
        return {name for name, used in MODULES.items() if any(re.match(pattern, each) for each in used)}

    assert users(r"hydra\._internal") == {"tailmargin.launch.hydra_internals"}
    folders = {name.split(".")[1] for name in users("hydra|omegaconf|torch|pytorch_lightning|wandb")}
    assert not folders & {"margin", "theory", "auto", "estimator", "report", "runs"}
