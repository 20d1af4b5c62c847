"""A model outlives changes to its encoder on the hub."""

import json
import multiprocessing
import shutil
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import hub_server
import numpy as np
import pytest
from helpers import tickets
from safetensors.torch import load_file, save_file

pytestmark = pytest.mark.slow
FIT = "fit tickets.csv --label topic --text body --encoder some/one --out model"
PREDICT = "predict model tickets.csv --probabilities"
SAMPLES = Path(__file__).parents[1] / "formats/v3"


@pytest.fixture
def hub():
    with hub_server.Hub() as server:
        server.commit(SAMPLES / "bert")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def client(tmp_path, hub):
    tickets([20, 10, 5]).to_csv(tmp_path / "tickets.csv", index=False)
    variables = {
        "HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}",
        "HF_HUB_OFFLINE": "0",
        "HF_HOME": str(tmp_path / "hf"),
        "no_proxy": "127.0.0.1",
    }
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, hub_server.start_client, (variables, tmp_path)) as pool:
        yield lambda line, function=hub_server.command: pool.submit(function, line).result(timeout=300)


def other_weights(folder):
    shutil.copytree(SAMPLES / "bert", folder)
    weights = {name: 1.1 * each for name, each in load_file(folder / "model.safetensors").items()}
    save_file(weights, folder / "new", metadata={"format": "pt"})
    (folder / "new").replace(folder / "model.safetensors")
    return folder


def test_a_model_keeps_the_commit_that_it_was_fitted_with(tmp_path, hub, client):
    client(FIT)
    expected = client(PREDICT)[0]
    hub.commit(other_weights(tmp_path / "later"))
    client(f"{FIT}-later")  # which brings the new commit into the cache
    assert client("predict model-later tickets.csv --probabilities")[0] != expected

    hub.requests = 0
    assert client(PREDICT)[0] == expected and hub.requests == 0
    shutil.rmtree(tmp_path / "hf")
    assert client(PREDICT)[0] == expected and hub.requests > 0


def test_a_full_cache_serves_when_the_hub_refuses(hub, client):
    client(FIT)
    expected = client(PREDICT)[0]
    hub.refuses = True
    assert client(PREDICT)[0] == expected
    assert "the copy in the download cache is used" in client(FIT)[1]
    assert client(PREDICT)[0] == expected


def test_a_hub_that_is_down_is_asked_once(hub, client):
    client(FIT)
    expected = client(PREDICT)[0]
    hub.is_down, hub.requests = True, 0
    assert "the cached copy of some/one is used" in client(FIT)[1]
    assert client(PREDICT)[0] == expected and hub.requests == 1


def test_a_released_model_finds_its_commit_in_the_cache(tmp_path, hub, client):
    """Format 3 stored no commit."""
    arrays = dict(np.load(SAMPLES / "text.model"))
    encoder = json.loads(arrays["encoder"].item()) | {"model": "some/one"}
    np.savez(tmp_path / "released.npz", **arrays | {"encoder": np.bytes_(json.dumps(encoder))})
    line = "predict released.npz tickets.csv --probabilities"
    expected = client(line)[0]
    hub.commit(other_weights(tmp_path / "later"))
    client(FIT)
    assert client(line)[0] == expected


def test_a_sweep_notices_new_weights_and_not_a_new_readme(tmp_path, hub, client):
    job = "dataset=table dataset.path=tickets.csv dataset.label=topic dataset.text=body +encoder.model=some/one"
    client(job, hub_server.sweep_job)
    expected = json.loads((tmp_path / "run/results.json").read_text())
    hub.commit(shutil.copytree(SAMPLES / "bert", tmp_path / "same"))
    assert "already finished" in client(job, hub_server.sweep_job)
    hub.commit(other_weights(tmp_path / "later"))
    assert json.loads(client("evaluate run --json")[0]) == expected
    assert "its pretrained model has changed" in client(job, hub_server.sweep_job)
