"""The one-way order of the package, with imports inside functions and for types counted too."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "src/tailmargin"
# Each may import from its own folder, and from later rows. The small modules come last.
ROWS = [
    ["cli"],
    ["commands"],
    ["launch"],
    ["figures", "tracking"],
    ["experiment", "report", "estimators", "labelling"],
    ["auto", "training"],
    ["model"],
    ["decisions"],
    ["new_data", "unlabelled"],
    ["held_out", "encoders", "runs"],
    ["flaws"],
    ["datasets"],
    ["tables"],
    ["examples", "geometry", "theory"],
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
    assert folders <= {"launch", "tracking", "experiment", "training", "encoders", "datasets", "option"}


def test_the_theory_knows_nothing_of_held_out_scores_or_of_data():
    used = {other.split(".")[1] for name in OWN if name.split(".")[1] == "theory" for other in OWN[name]}
    assert {folder for folder in used if any(folder in names for names in ROWS)} == {"theory", "margin"}


@pytest.mark.parametrize("use", ["from tailmargin.files import _name", "model._name"])
def test_ruff_refuses_another_modules_private_name(use):
    command = [sys.executable, "-m", "ruff", "check", "--stdin-filename", "src/tailmargin/auto/new.py", "-"]
    done = subprocess.run(command, input=use, cwd=ROOT, capture_output=True, text=True)
    assert re.search("Private (name import|member accessed)", done.stdout)


def test_only_one_function_builds_a_tuned_model():
    def users(name):
        return {module.removeprefix("tailmargin.") for module, used in MODULES.items() if name in used}

    assert users("tailmargin.auto.fit.fit_model") >= {
        "estimators.classifier",
        "commands.fit",
        "commands.advise_table",
        "commands.audit",
        "experiment.tuned_table",
    }
    assert users("tailmargin.auto.tuner.Tuner") <= {
        "auto.scaling",
        "auto.fit",
        "auto.class_names",
        "auto.weighting",
        "auto.trees",
        "auto.refit",
        "labelling.forecast",
    }


def test_no_folder_has_over_25_modules():
    assert max(Counter(name.rpartition(".")[0] for name in MODULES).values()) <= 25


def test_one_class_holds_labelled_examples():
    holders = []
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            body = node.body if isinstance(node, ast.ClassDef) else []
            fields = {each.target.id for each in body if isinstance(each, ast.AnnAssign)}
            if fields & {"inputs", "X", "table"} and fields & {"labels", "y", "targets", "label"}:
                holders.append(node.name)
    assert sorted(holders) == ["Batch", "Examples"]  # A batch is a step's tensors.


def test_one_reader_turns_a_table_into_features():
    def callers(call):
        found = [path for path in PACKAGE.rglob("*.py") if call in path.read_text(encoding="utf-8")]
        return {path.relative_to(PACKAGE).as_posix() for path in found}

    # The other two only ask for the columns' kinds.
    assert callers("Columns.of(") == {"model/readers/table.py", "tables/joining.py", "flaws/splits.py"}
    assert callers("read_table(") == {"tables/files/read.py", "datasets/sources.py"}


def test_the_model_and_its_loading_leave_pandas_until_a_table_is_read():
    code = "import sys, tailmargin.model.loading; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
