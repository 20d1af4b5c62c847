import os
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

# Only the tests marked `hub` reach a network, and two test processes share two cores.
os.environ.update(
    WANDB_MODE="offline",
    WANDB_X_DISABLE_STATS="true",
    WANDB_ERROR_REPORTING="false",
    HF_HUB_OFFLINE="0" if os.environ.get("TAILMARGIN_HUB") else "1",
    TAILMARGIN_PRECISION="float32",  # so that results are the same on any processor; test_precision.py varies it
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

GATES = {
    "slow": ("TAILMARGIN_SLOW", "slow; set TAILMARGIN_SLOW=1"),
    "shared": ("TAILMARGIN_SHARED", "needs real images and weights; set TAILMARGIN_SHARED and TAILMARGIN_DATA"),
    "hub": ("TAILMARGIN_HUB", "downloads pretrained models; set TAILMARGIN_HUB=1"),
    "slurm": ("TAILMARGIN_SLURM", "needs a Slurm cluster; set TAILMARGIN_SLURM=1"),
}


@cache
def has_gpu():
    import torch

    return torch.cuda.is_available()


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("gpu") and not has_gpu():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA GPU"))
        for marker, (variable, reason) in GATES.items():
            if item.get_closest_marker(marker) and not os.environ.get(variable):
                item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture(scope="session", autouse=True)
def hidden_gpu():
    """Keep any GPU from this process and its children, so that tests give the same results on every machine."""
    import torch

    with pytest.MonkeyPatch.context() as patch:
        if has_gpu():
            torch.cuda.init()  # which reads the variable for good
            patch.setenv("CUDA_VISIBLE_DEVICES", "")
            patch.setattr(torch.cuda, "is_available", lambda: False)
        yield


@pytest.fixture(autouse=True)
def isolated(request, tmp_path, monkeypatch):
    from helpers import forget

    forget()
    if request.node.get_closest_marker("gpu"):
        monkeypatch.setattr("torch.cuda.is_available", lambda: True)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    for variable in ("TAILMARGIN_CACHE", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "XDG_STATE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / variable.lower()))
    if os.environ.get("TAILMARGIN_HUB") and not request.node.get_closest_marker("hub"):
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
        monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    if not request.node.get_closest_marker("shared"):
        monkeypatch.setenv("TAILMARGIN_DATA", str(tmp_path / "data-root"))


@pytest.fixture
def shared():
    return Path(os.environ["TAILMARGIN_SHARED"])


@pytest.fixture(scope="session")
def tiny_clip(tmp_path_factory):
    """A real CLIP with one layer a tower, and the paths of its config and weights."""
    import json

    import open_clip
    import torch

    folder = tmp_path_factory.mktemp("clip")
    config = {
        "embed_dim": 16,
        "vision_cfg": {"image_size": 16, "layers": 1, "width": 32, "head_width": 16, "patch_size": 8},
        "text_cfg": {"context_length": 16, "vocab_size": 49408, "width": 32, "heads": 2, "layers": 1},
    }
    (folder / "tiny-clip.json").write_text(json.dumps(config))
    open_clip.add_model_config(folder / "tiny-clip.json")
    torch.manual_seed(0)
    torch.save(open_clip.create_model("tiny-clip").state_dict(), folder / "weights.pt")
    return folder / "tiny-clip.json", folder / "weights.pt"


TINY = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}


@pytest.fixture(scope="session")
def tiny_dino(tmp_path_factory):
    """The folder of a real DINOv2 with one layer."""
    import torch
    import transformers as hf

    folder = tmp_path_factory.mktemp("dino")
    torch.manual_seed(0)
    config = hf.Dinov2Config(image_size=16, patch_size=4, initializer_range=0.2, **TINY)
    hf.Dinov2Model(config).save_pretrained(folder)
    hf.BitImageProcessor(size={"shortest_edge": 18}, crop_size=16).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def tiny_bert(tmp_path_factory):
    """The folder of a real BERT with one layer, which reads 40 letters."""
    import torch
    import transformers as hf

    folder, letters = tmp_path_factory.mktemp("bert"), "abcdefghijklmnopqrstuvwxyzдомкт"
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters, *(f"##{letter}" for letter in letters)]
    torch.manual_seed(0)
    hf.BertModel(hf.BertConfig(vocab_size=len(words), max_position_embeddings=42, **TINY)).save_pretrained(folder)
    hf.BertTokenizer(vocab={word: index for index, word in enumerate(words)}).save_pretrained(folder)
    return folder
