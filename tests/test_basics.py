import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score, recall_score

import tailmargin as tm
from tailmargin.checks import memory_limits


@given(st.integers(0, 10**6))
def test_errors_match_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    c = rng.integers(2, 7)
    labels, counts = np.r_[range(c), rng.integers(0, c, 60)], rng.integers(1, 300, c)
    predictions = np.where(rng.random(len(labels)) < 0.5, labels, rng.integers(0, c, len(labels)))
    errors = tm.Errors.from_predictions(labels, predictions, counts)
    assert errors.class_error == pytest.approx(1 - recall_score(labels, predictions, average=None))
    weights = (counts / np.bincount(labels))[labels]
    assert errors.macro_f1 == pytest.approx(f1_score(labels, predictions, average="macro", sample_weight=weights))


def test_summaries_leave_out_an_untested_class():
    errors = tm.Errors.from_predictions(np.array([0, 0, 2, 3]), np.array([0, 1, 2, 0]), np.array([101, 50, 20, 19]))
    assert (errors.worst_class_error, errors.balanced_error) == (1, 0.5)
    assert errors.shot_errors() == {"many_shot_error": 0.5, "medium_shot_error": 0, "few_shot_error": 1}


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"margins": [1, 0]}, "margins"),
        ({"temperatures": [1, -1]}, "temperatures"),
        ({"offsets": [0, np.nan]}, "offsets"),
        ({"margins": [1, 1], "offsets": [0]}, "2 margins and 1 offsets"),
        ({"margins": "ab"}, "margins"),
    ],
)
def test_bad_adjustments_are_named(arguments, named):
    with pytest.raises(tm.InputError, match=named):
        tm.Adjustment(**arguments)


def test_the_library_imports_neither_torch_nor_hydra():
    code = "import sys, tailmargin as tm; [getattr(tm, n) for n in tm.__all__]; "
    code += "print(*{m.split('.')[0] for m in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "scipy" in loaded and not loaded & {"torch", "hydra", "pytorch_lightning", "wandb", "cvxpy"}


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes")],
)
def test_a_jobs_own_memory_limit_is_seen(tmp_path, line, file):
    for name, content in (
        ("proc/self/cgroup", line),
        (f"sys/fs/cgroup/{file}", "5000"),
        ("sys/fs/cgroup/memory.max", "max"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    assert memory_limits(tmp_path) == [5000]
