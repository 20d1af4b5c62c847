"""Adapters, the head that they start from, and the two recipes."""

import shutil

import numpy as np
import pytest
import torch
from helpers import UNEVEN, clip_overrides, forget, hf_encoder, image_folder, job, stored_weights, tickets
from safetensors.torch import load_file, save_file
from torch.nn import functional

from tailmargin import InputError
from tailmargin.datasets.named import load_digits
from tailmargin.launch.python import evaluate
from tailmargin.training.losses import BalancedSoftmaxLoss
from tailmargin.training.module import NetworkModule
from tailmargin.training.network import Design, Network


@pytest.fixture
def network(request, tmp_path, tiny_clip, tiny_dino, tiny_bert):
    """The overrides for a dataset and a model, given the model's config group."""

    def overrides(group="backbone"):
        if request.param == "clip":
            return [*UNEVEN, *clip_overrides(tiny_clip, group)]
        if request.param == "dino":
            return [*UNEVEN, f"{group}=hf", f"{group}.model={tiny_dino}"]
        if request.param == "bert":
            tickets([30, 15, 6]).to_csv(tmp_path / "t.csv", index=False)
            data = ["dataset=table", f"dataset.path={tmp_path}/t.csv", "dataset.label=topic", "dataset.text=body"]
            return [*data, f"{group}=hf", f"{group}.model={tiny_bert}"]
        import timm

        torch.save(timm.create_model(request.param).state_dict(), tmp_path / "w.pth")
        return [
            *UNEVEN,
            f"{group}=timm",
            f"{group}.model={request.param}",
            f"{group}.weights={tmp_path}/w.pth",
            f"{group}.size=32",
        ]

    return overrides


@pytest.mark.parametrize("network", ["clip", "test_vit", "dino", "bert"], indirect=True)
def test_adapters_learn_and_are_all_that_is_stored(tmp_path, network):
    overrides = [*network(), "backbone.adapter=lora", "backbone.head=class_means", "backbone.head_lr=0"]
    overrides += ["loss=balanced_softmax", "backbone.optimizer=adamw", "backbone.lr=3e-3", "backbone.batch_size=32"]
    before, after = (job(tmp_path / str(epochs), *overrides, f"trainer.max_epochs={epochs}") for epochs in (0, 2))
    assert after["solver"]["loss"] < before["solver"]["loss"]
    assert torch.equal(*(stored_weights(tmp_path / epochs)["weights"] for epochs in "02"))
    checkpoint = torch.load(tmp_path / "2/last.ckpt", weights_only=True)["state_dict"]
    assert {key for key in stored_weights(tmp_path / "2") if "lora_" not in key} == {"weights", "bias"}
    assert {key for key in checkpoint if "lora_" not in key} == {"network.weights", "network.bias"}
    assert evaluate(tmp_path / "2")["test"] == after["test"]


@pytest.mark.parametrize("network", ["test_efficientnet"], indirect=True)
def test_a_network_with_no_attention_gets_no_adapters(tmp_path, network):
    assert "needs a transformer" in job(tmp_path / "run", *network(), "backbone.adapter=lora", succeeds=False)


@pytest.mark.parametrize(
    ("network", "options"),
    [
        ("clip", ["loss=ma", "backbone.rho=1", "backbone.ridge=0.5"]),
        ("dino", ["loss=cdt", "loss.gamma=0.3", "backbone.rho=inf", "backbone.ridge=0.1"]),
        ("dino", ["loss.tuning=auto", "backbone.rho=1"]),
        ("bert", ["loss=la", "backbone.rho=1"]),
    ],
    indirect=["network"],
)
def test_an_exact_head_starts_as_the_frozen_solve(tmp_path, network, options):
    frozen = job(tmp_path / "frozen", *network("encoder"), "backbone=linear", "solver=exact", *options)
    untrained = ["backbone.head=exact", "backbone.adapter=lora", "trainer.max_epochs=0"]
    started = job(tmp_path / "started", *network(), *untrained, *options)
    assert all(started[key] == frozen[key] for key in ("test", "train", "confusion", "adjustment", "estimate"))
    np.testing.assert_allclose(
        stored_weights(tmp_path / "started")["weights"].T, np.load(tmp_path / "frozen/model.npz")["weights"], atol=1e-6
    )


def test_a_cosine_head_on_class_means_is_lifts(tiny_dino):
    encoder, split = hf_encoder(str(tiny_dino), "images"), load_digits().test
    features, network = encoder.features(split.inputs), Network(encoder, [*"0123456789"], Design(cosine=25.0, lora=4))
    network.start_from_class_means(features, split.labels)
    units = functional.normalize(torch.from_numpy(features))
    means = torch.stack([units[split.labels == k].mean(dim=0) for k in range(10)])
    expected = 25 * functional.cosine_similarity(units[:, None], means[None], dim=2)
    np.testing.assert_allclose(network.scores(split.inputs), expected, atol=1e-4)


def test_balanced_softmax_is_cross_entropy_on_shifted_logits():
    logits, counts = torch.randn(6, 3, generator=torch.Generator().manual_seed(0)), torch.tensor([100, 10, 2])
    labels = torch.arange(6) % 3
    expected = functional.cross_entropy(logits + 0.7 * counts.log(), labels)
    torch.testing.assert_close(BalancedSoftmaxLoss(counts.tolist(), 0.7)(logits, labels), expected)


@pytest.mark.parametrize("network", ["dino", "bert"], indirect=True)
def test_the_recipes_take_the_same_steps_and_score_the_same_when_loaded(tmp_path, network):
    overrides = [
        *(item for item in network() if item != "backbone=hf"),
        "trainer.max_epochs=2",
        "backbone.batch_size=32",
    ]
    lift, adapt = (job(tmp_path / name, f"experiment={name}", *overrides) for name in ("lift", "adapt"))
    assert lift["solver"]["steps"] == adapt["solver"]["steps"] > 0
    assert any(adapt["adjustment"]["offsets"]) and not any(lift["adjustment"]["offsets"])
    assert (evaluate(tmp_path / "lift")["test"], evaluate(tmp_path / "adapt")["test"]) == (lift["test"], adapt["test"])


@pytest.mark.parametrize("network", ["dino"], indirect=True)
def test_adapters_refuse_other_pretrained_weights(tmp_path, tiny_dino, network):
    copy = shutil.copytree(tiny_dino, tmp_path / "dino")
    job(tmp_path / "run", *network(), f"backbone.model={copy}", "backbone.adapter=lora", "trainer.max_epochs=1")
    save_file({name: each * 1.01 for name, each in load_file(copy / "model.safetensors").items()}, copy / "new")
    (copy / "new").replace(copy / "model.safetensors")
    with pytest.raises(InputError, match="differ from those that the adapters were trained on"):
        evaluate(tmp_path / "run")


@pytest.mark.parametrize("network", ["dino"], indirect=True)
def test_resumed_adapters_end_where_uninterrupted_ones_do(tmp_path, network):
    overrides = ["experiment=adapt", *network(), "trainer.max_epochs=4", "backbone.batch_size=51"]
    whole = job(tmp_path / "whole", *overrides)
    forget()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NetworkModule, "on_train_start", stop_after_two_epochs)
        job(tmp_path / "cut", *overrides)
    forget()
    resumed = job(tmp_path / "cut", *overrides, f"resume={tmp_path}/cut")
    torch.testing.assert_close(stored_weights(tmp_path / "cut"), stored_weights(tmp_path / "whole"), atol=0, rtol=0)
    assert resumed["test"] == whole["test"]


def stop_after_two_epochs(module):
    module.trainer.fit_loop.max_epochs = 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "recipe"),
    [("dino", "experiment=adapt"), ("dino", "loss=ce"), ("bert", "experiment=lift")],
    indirect=["network"],
)
def test_two_processes_give_the_weights_of_one(tmp_path, network, recipe):
    overrides = [recipe, *network(), "trainer.max_epochs=2", "backbone.batch_size=25", "backbone.optimizer=sgd"]
    one, two = job(tmp_path / "1", *overrides), job(tmp_path / "2", *overrides, "trainer=ddp", "trainer.devices=2")
    torch.testing.assert_close(stored_weights(tmp_path / "2"), stored_weights(tmp_path / "1"), atol=1e-3, rtol=0)
    assert one["test"]["balanced_error"] == pytest.approx(two["test"]["balanced_error"], abs=0.01)


@pytest.mark.parametrize(("precision", "passes"), [("32-true", 2), ("bf16-mixed", 3)])
def test_the_last_validations_features_serve_the_results(tmp_path, tiny_dino, monkeypatch, precision, passes):
    of_test_split, features = [], NetworkModule.features

    def counted(module, split):
        of_test_split.append(split is module.test_split)
        return features(module, split)

    monkeypatch.setattr(NetworkModule, "features", counted)
    image_folder(tmp_path / "photos", {"cat": 12, "dog": 6}, {"cat": 5, "dog": 5})
    data = ["dataset=folder", f"dataset.path={tmp_path / 'photos'}", f"trainer.precision={precision}"]
    results = job(tmp_path / "run", *data, "experiment=lift", f"backbone.model={tiny_dino}", "trainer.max_epochs=2")
    assert sum(of_test_split) == passes
    assert evaluate(tmp_path / "run")["test"] == results["test"]
