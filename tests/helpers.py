"""Ways to run the product, and references that share no code with it."""

import csv
import json
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.stats import multivariate_normal

from tailmargin.experiment.shared import Shared

ROOT = Path(__file__).parents[1]
DIGITS = ["dataset=digits", "dataset.counts=[80,60,40,30,20,12,9,7,5,3]"]
UNEVEN = [
    "dataset=digits",
    "dataset.classes=[0,1,2,3,4,5]",
    "dataset.counts=[40,27,17,10,5,2]",
    "dataset.test_counts=[50,50,50,50,50,49]",
]


def command(*arguments):
    return [sys.executable, str(ROOT / "train.py"), *map(str, arguments)]


def train(cwd, *arguments, succeeds=True):
    """train.py in a process of its own."""
    done = subprocess.run(command(*arguments), cwd=cwd, capture_output=True, text=True, timeout=900)
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    return done


_shared = cache(Shared)
forget = _shared.cache_clear


def job(folder, *overrides, succeeds=True, sweep=None):
    """One job in this process, sharing work with the test's earlier ones. Returns its results, or its error message."""
    from tailmargin.launch.config import compose
    from tailmargin.launch.job import Launch, attempt_job

    overrides = ["logger=csv", *map(str, overrides)]
    folder.mkdir(parents=True, exist_ok=True)
    results = attempt_job(compose(overrides), folder, overrides, Launch(sweep, _shared()))
    assert (results is not None) == succeeds, load(folder / "run.json")["error"]
    assert (folder / "results.json").exists() == succeeds
    return load(folder / "results.json") if succeeds else load(folder / "run.json")["error"]


def stored_weights(folder):
    """What a run's model holds of its network, by the names in torch. The `weights` have a row for each class."""
    import torch

    with np.load(folder / "model.npz") as arrays:
        body = {name.replace("fine_tuned.", "body."): arrays[name] for name in arrays if name.startswith("fine_tuned.")}
        named = {**body, "weights": arrays["weights"].T, "bias": arrays["bias"]}
    return {name: torch.tensor(array) for name, array in named.items()}


def clip_overrides(tiny_clip, group="backbone"):
    return [f"{group}=clip", f"{group}.model={tiny_clip[0]}", f"{group}.weights={tiny_clip[1]}"]


def load(path):
    def refuse(constant):
        raise AssertionError(f"{path} is not strict JSON: {constant}")

    return json.loads(path.read_text(), parse_constant=refuse)


def sweep_results(folder):
    return sorted(map(load, folder.rglob("results.json")), key=lambda results: results["config"]["loss"]["gamma"])


def read_csv(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def wandb_runs(folder):
    """Each offline run's name, id, group, job type, config, history, summary and exit code."""
    from wandb.proto.wandb_internal_pb2 import Record

    def items(update):
        return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in update}

    runs = []
    for path in sorted(folder.rglob("offline-run-*/run-*.wandb")):
        run = {"history": [], "summary": {}, "exit": None}
        for payload in _leveldb_records(path.read_bytes()):
            record = Record.FromString(payload)
            kind = record.WhichOneof("record_type")
            if kind == "run":
                run.update(
                    name=record.run.display_name,
                    id=record.run.run_id,
                    group=record.run.run_group,
                    tags=list(record.run.tags),
                    type=record.run.job_type,
                    config=items(record.run.config.update),
                )
            elif kind == "history":
                run["history"].append(items(record.history.item))
            elif kind == "summary":
                run["summary"].update(items(record.summary.update))
            elif kind == "exit":
                run["exit"] = record.exit.exit_code
        runs.append(run)
    return runs


def _leveldb_records(data, block=32768):
    position, pieces = 7, b""
    while position + 7 <= len(data):
        if block - position % block < 7:
            position += block - position % block
            continue
        length, kind = int.from_bytes(data[position + 4 : position + 6], "little"), data[position + 6]
        pieces += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4) and position <= len(data):
            yield pieces
            pieces = b""


def image_folder(root, train, test, size=(12, 12)):
    """Each class is a colour with noise. `train` and `test` map class names to counts."""
    rng = np.random.default_rng(0)
    colours = {name: rng.uniform(40, 215, 3) for name in sorted({*train, *test})}
    for split, counts in (("train", train), ("test", test)):
        for name, count in counts.items():
            (root / split / name).mkdir(parents=True)
            for index in range(count):
                pixels = (colours[name] + rng.normal(0, 8, (*size, 3))).clip(0, 255).astype(np.uint8)
                Image.fromarray(pixels).save(root / split / name / f"{index}.png")
    return root


def cvxpy_margin(features, y, margins, temperatures, rho):
    """The margin problem typed in from its definition. Returns the objective, weights and bias."""
    import cvxpy as cp

    c = len(margins)
    weights, scaled_bias = cp.Variable((features.shape[1], c)), cp.Variable(c)

    def score(rows, k):
        return (features[rows] @ weights[:, k] + scaled_bias[k] * rho**-0.5) / temperatures[k]

    constraints = [
        (score(y == own, own) - score(y == own, k)) / margins[own] >= 1
        for own in range(c)
        for k in range(c)
        if k != own
    ]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(weights) + cp.sum_squares(scaled_bias)), constraints)
    problem.solve(solver="CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-14, tol_feas=1e-12)
    return problem.value, weights.value, scaled_bias.value * rho**-0.5


def scipy_class_errors(mean, covariance, classes=None, tolerance=5e-5):
    errors = []
    for y in range(len(mean)) if classes is None else classes:
        differences = np.delete(np.eye(len(mean))[y] - np.eye(len(mean)), y, axis=0)
        spread = differences @ covariance @ differences.T
        scale = np.sqrt(np.diag(spread))
        normal = multivariate_normal(
            cov=spread / np.outer(scale, scale), allow_singular=True, seed=0, abseps=tolerance, releps=0
        )
        errors.append(1 - normal.cdf(differences @ mean[y] / scale))
    return np.array(errors)


def tickets(counts, seed=0):
    """A data frame of texts whose topic decides which letters they use."""
    import pandas as pd

    rng, letters = np.random.default_rng(seed), {"billing": "abcde", "login": "fghij", "дом": "домкт"}
    topics = np.repeat(list(letters), counts)
    words = [["".join(rng.choice(list(letters[topic]), 4)) for _ in range(rng.integers(2, 7))] for topic in topics]
    return pd.DataFrame({"id": range(len(topics)), "body": [", ".join(each) for each in words], "topic": topics})


def printed_rows(capsys, *words):
    """The CSV rows that the `tailmargin` command prints, with the header."""
    from tailmargin.cli import main

    capsys.readouterr()
    main(list(map(str, words)))
    return list(csv.reader(capsys.readouterr().out.splitlines(keepends=True)))


def printed_json(capsys, *words):
    from tailmargin.cli import main

    capsys.readouterr()
    main([*map(str, words), "--json"])
    return json.loads(capsys.readouterr().out)


def patients(counts, seed=0, classes=None):
    """A data frame in shuffled order whose `outcome` shows, with noise, in a category, a gap and a number."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    y = rng.permutation(np.repeat(range(len(counts)), counts))
    columns = {
        "ward": np.where((y == 1) & (rng.random(len(y)) < 0.7), "East", rng.choice(["North", "South"], len(y))),
        "income": np.where((y == 2) & (rng.random(len(y)) < 0.7), np.nan, rng.lognormal(8, 1, len(y)).round(2)),
        "age": (40 + 8 * y + rng.normal(0, 7, len(y))).round(1),
        "outcome": np.array(classes or ["home", "ward", "transfer"])[y],
    }
    return pd.DataFrame(columns)


def clouds(counts, seed, signal, columns=40):
    """Gaussian classes of these sizes, each `signal` standard deviations out along an axis of its own."""
    y = np.repeat(range(len(counts)), counts)
    return np.random.default_rng(seed).normal(size=(len(y), columns)) + signal * np.eye(columns)[y], y


def hf_encoder(model, noun, size=None, **options):
    from tailmargin.encoders.building import build_encoder
    from tailmargin.encoders.spec import EncoderSpec

    return build_encoder(EncoderSpec("hf", str(model), noun, size, **options), "key")


def clusters(counts, seed, spread=0.3, width=80):
    """Rows of Gaussian classes of these sizes in random order, and their labels. The centres are always the same."""
    centres = spread * np.random.default_rng(0).normal(size=(20, width))
    rng = np.random.default_rng([1, seed])
    labels = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    return centres[labels] + rng.normal(size=(len(labels), width)), labels


def class_errors(model, X, y):
    return np.bincount(y, model.predict(X) != y) / np.bincount(y)
