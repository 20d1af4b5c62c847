"""Batch norm, schedules, samplers, augmentation and users' own parts, through small networks."""

import numpy as np
import pytest
import torch
from helpers import UNEVEN, clip_overrides, forget, job, load, read_csv, stored_weights, tickets
from hypothesis import given
from hypothesis import strategies as st
from parts import ALL_OWN, NETWORK, SEEN, WITH_NORM, recipe
from PIL import Image

from tailmargin.encoders.batchers import PixelBatcher
from tailmargin.encoders.clip import load_clip
from tailmargin.encoders.timm import load_timm
from tailmargin.examples.images import Images
from tailmargin.launch.python import evaluate
from tailmargin.process import Terminated
from tailmargin.training.augment import BatchAugment
from tailmargin.training.network import Design, Network
from tailmargin.training.sampling import Draws

SPY = "trainer.callbacks.spy._target_=parts.Spy"


@pytest.fixture(autouse=True)
def nothing_seen():
    SEEN.clear()


def rates(folder, *overrides):
    """The rate of each group at each step, of which an epoch has two."""
    job(folder, *NETWORK, SPY, "backbone.batch_size=51", "backbone.lr=0.1", "backbone.rho=4", *overrides)
    return np.array([step["rates"] for step in SEEN])


@pytest.mark.parametrize(
    ("overrides", "shape"),
    [
        ("backbone.scheduler=constant", [1] * 8),
        ("backbone.scheduler=cosine", (1 + np.cos(np.arange(8) * np.pi / 8)) / 2),
        ("backbone.scheduler=step backbone.milestones=[0.5,0.75]", [1, 1, 1, 1, 0.1, 0.1, 0.01, 0.01]),
        (
            "backbone.scheduler._target_=torch.optim.lr_scheduler.ExponentialLR backbone.scheduler.gamma=0.5",
            np.repeat([1, 0.5, 0.25, 0.125], 2),
        ),
        ("backbone.scheduler._target_=parts.falling", 1 - np.arange(8) / 8),
        ("backbone.scheduler._target_=parts.by_numpy", np.repeat(np.exp(-np.arange(4)), 2)),
    ],
)
def test_warm_up_goes_with_every_schedule(tmp_path, overrides, shape):
    found = rates(tmp_path, *overrides.split(), "backbone.warmup_epochs=2", "trainer.max_epochs=4")
    expected = 0.1 * np.minimum(1, np.arange(1, 9) / 4) * shape
    np.testing.assert_allclose(found, np.stack([expected, expected / 4], axis=1))


@pytest.mark.parametrize(
    ("optimizer", "lr"),
    [("adamw", 0.1), ("{_target_:torch.optim.RMSprop}", 0.1), ("{_target_:torch.optim.Adam,lr:0.02}", 0.02)],
)
def test_the_bias_keeps_its_rate_under_every_optimizer(tmp_path, optimizer, lr):
    assert rates(tmp_path, f"backbone.optimizer={optimizer}", "trainer.max_epochs=1")[0].tolist() == [lr, lr / 4]


def test_a_schedule_with_rates_of_its_own_keeps_the_biass_and_follows_a_longer_training(tmp_path):
    one_cycle = ["backbone.scheduler._target_=torch.optim.lr_scheduler.OneCycleLR", "backbone.scheduler.max_lr=0.3"]
    whole = rates(tmp_path / "whole", *one_cycle, "trainer.max_epochs=5")
    assert whole[:, 0].max() == pytest.approx(0.3) and whole[:, 1] == pytest.approx(whole[:, 0] / 4)
    rates(tmp_path / "run", *one_cycle, "trainer.max_epochs=2")
    longer = rates(tmp_path / "run", *one_cycle, "trainer.max_epochs=5", f"resume={tmp_path}/run")
    np.testing.assert_allclose(longer[-6:], whole[-6:])


def test_a_schedule_counts_only_the_batches_that_are_taken(tmp_path):
    found = rates(tmp_path, "trainer.limit_train_batches=1", "trainer.max_epochs=2")
    np.testing.assert_allclose(found[:, 0], [0.1, 0.05])


@pytest.mark.parametrize(("sampler", "power"), [("random", 1), ("sqrt", 0.5), ("balanced", 0)])
def test_a_sampler_draws_the_classes_by_a_power_of_their_sizes(sampler, power):
    counts = np.array([9000, 900, 100])
    labels = np.repeat(range(3), counts)
    rows = np.concatenate([draw.rows for draw in Draws(labels, recipe(sampler=sampler), False)])
    assert len(rows) == len(labels)
    assert np.bincount(labels[rows]) / len(rows) == pytest.approx(counts**power / (counts**power).sum(), abs=0.015)


@given(st.integers(1, 60), st.integers(2, 20), st.booleans(), st.integers(0, 5))
def test_batches_cover_the_epoch(examples, batch_size, joins_last, epoch):
    draws = Draws(np.arange(examples) // 7, recipe(sampler="balanced", batch_size=batch_size), joins_last)
    draws.set_epoch(epoch)
    assert sum(len(draw.rows) for draw in draws) == examples
    assert len(list(draws)) == len(draws)
    assert not joins_last or examples == 1 or min(len(draw.rows) for draw in draws) > 1


def test_an_image_that_is_drawn_again_is_augmented_anew(tmp_path):
    job(tmp_path, *NETWORK, SPY, "backbone.sampler=balanced", "backbone.augment=true", "trainer.max_epochs=1")
    (step,) = SEEN
    assert len(step["inputs"][step["labels"] == 5].unique(dim=0)) > 8  # of two images


def test_a_users_augmentation_gets_values_from_0_to_1_whatever_the_model(tiny_clip):
    batcher = load_clip(*map(str, tiny_clip), None, "backbone").batch
    pixels = np.random.default_rng(0).integers(0, 256, (16, 16, 3), np.uint8)
    inverted = BatchAugment({"_target_": "torchvision.transforms.RandomInvert", "p": 1.0}, batcher.normalising)
    expected = batcher([Image.fromarray(255 - pixels)])
    torch.testing.assert_close(inverted(batcher([Image.fromarray(pixels)]), (0,), [0]), expected, atol=1e-5, rtol=0)


def test_torchvisions_transforms_draw_for_each_image():
    node = {"_target_": "torchvision.transforms.v2.RandomCrop", "size": 8, "padding": 2}
    same = torch.rand(1, 3, 8, 8, generator=torch.Generator().manual_seed(0)).expand(30, -1, -1, -1)
    assert len(BatchAugment(node, PixelBatcher((8, 8), False).normalising)(same, (0,), range(30)).unique(dim=0)) > 10


@pytest.mark.parametrize(
    "loss", ["loss=ma", "loss=vs", "loss=focal", "loss=weighted", "loss=torch loss._target_=parts.Centres"]
)
def test_mixup_and_deferred_weights_go_with_any_loss(tmp_path, loss):
    overrides = [*NETWORK, *loss.split(), SPY, "backbone.mixup=1", "backbone.drw=0.5", "trainer.max_epochs=2"]
    job(tmp_path, *overrides)
    weights = 1 / (1 - 0.9999 ** np.array([40, 27, 17, 10, 5, 2]))
    assert SEEN[0]["class_weights"] is None
    assert SEEN[1]["class_weights"] / SEEN[1]["class_weights"][0] == pytest.approx(weights / weights[0])
    assert all(np.isfinite(step["loss"]) and len(step["inputs"].unique()) > 17 for step in SEEN)  # digits have 17 greys


def test_a_users_loss_gets_the_deferred_weights_that_ours_do(tmp_path):
    theirs = ["loss=torch", "loss._target_=torch.nn.CrossEntropyLoss", "+loss.reduction=none"]
    for name, loss in (("ours", ["loss=ce"]), ("theirs", theirs)):
        job(tmp_path / name, *NETWORK, *loss, "backbone.drw=0.3", "backbone.mixup=0.5", "trainer.max_epochs=3")
    torch.testing.assert_close(*(stored_weights(tmp_path / name) for name in ("ours", "theirs")), atol=1e-6, rtol=0)


def test_a_loss_on_features_trains_its_own_parameters(tmp_path):
    job(tmp_path, *NETWORK, "loss=torch", "loss._target_=parts.Centres", "trainer.max_epochs=2")
    centres = torch.load(tmp_path / "last.ckpt")["state_dict"]["loss.inner.centres"]
    assert centres.shape == (6, 8) and centres.all()


@pytest.mark.parametrize(
    ("overrides", "trains", "drops"),
    [
        ([], True, True),
        (["backbone.batch_norm=frozen"], False, True),
        (["backbone.dropout=false"], True, False),
        (["+backbone.network.seen=true"], False, True),
        (["+backbone.network.seen=true", "backbone.batch_norm=train"], True, True),
    ],
)
def test_which_layers_are_in_training_mode(tmp_path, overrides, trains, drops):
    results = job(tmp_path, *WITH_NORM, SPY, *overrides, "trainer.max_epochs=2")
    modes = {"BatchNorm2d": trains, "Dropout": drops, "LSTM": True}  # cuDNN needs the last
    assert len(SEEN) == 10 and all(step["modes"].items() >= modes.items() for step in SEEN)
    assert stored_weights(tmp_path)["body.norm.num_batches_tracked"] == 10 * trains
    assert evaluate(tmp_path)["test"] == results["test"]


@pytest.mark.shared
def test_pretrained_statistics_stay_frozen_though_they_count_no_batches(shared):
    encoder = load_timm("tf_efficientnet_lite0", f"{shared}/tf_efficientnet_lite0.safetensors", 32, "backbone")
    assert encoder.body.bn1.num_batches_tracked == 0
    assert not any(layer.training for layer in Network(encoder, ["a", "b"], Design()).train().body.modules())


def test_a_timm_architecture_trains_from_scratch_by_its_seed(tmp_path):
    scratch = [*UNEVEN, "backbone=timm", "backbone.model=test_resnet", "backbone.weights=none", "backbone.size=16"]
    scratch += ["loss=ce", "backbone.batch_size=20"]  # The last batch has one example, and its last maps one pixel.
    for name, seed in (("a", 0), ("c", 1), ("b", 0)):
        job(tmp_path / name, *scratch, f"seed={seed}", "trainer.max_epochs=0")
    a, b, c = (stored_weights(tmp_path / name)["body.conv1.0.weight"] for name in "abc")
    assert a.equal(b) and not a.equal(c)
    results = job(tmp_path / "run", *scratch, "trainer.max_epochs=2")
    assert stored_weights(tmp_path / "run")["body.bn1.num_batches_tracked"] == results["solver"]["steps"] == 10
    assert results["theory"] is None and evaluate(tmp_path / "run")["test"] == results["test"]


def test_statistics_that_train_under_a_frozen_pretrained_body_are_saved(tmp_path):
    import timm

    torch.save(timm.create_model("test_resnet").state_dict(), tmp_path / "w.pth")
    network = ["backbone=timm", "backbone.model=test_resnet", f"backbone.weights={tmp_path}/w.pth", "backbone.size=16"]
    keys = ["backbone.head_only=true", "backbone.batch_norm=train", "loss=ce", "trainer.max_epochs=3"]
    results = job(tmp_path / "run", *UNEVEN, *network, *keys)
    names = {name.rpartition(".")[2] for name in stored_weights(tmp_path / "run") if name.startswith("body.")}
    assert names == {"running_mean", "running_var", "num_batches_tracked"}
    assert evaluate(tmp_path / "run")["test"] == results["test"]


def test_lightnings_own_callbacks_work(tmp_path):
    named = {
        "rates": "LearningRateMonitor",
        "stop": "EarlyStopping,monitor:train/loss,min_delta:99,patience:2",
        "keep": "ModelCheckpoint",
    }
    callbacks = [
        f"trainer.callbacks.{name}={{_target_:pytorch_lightning.callbacks.{each}}}" for name, each in named.items()
    ]
    results = job(tmp_path, *NETWORK, *callbacks, "trainer.log_every_n_steps=1", "trainer.max_epochs=9")
    assert results["solver"]["steps"] == 3 and len(list(tmp_path.rglob("epoch=2*.ckpt"))) == 1
    assert float(read_csv(tmp_path / "metrics.csv")[0]["lr-SGD/pg1"]) == 0.01


@pytest.mark.parametrize("step", [3, 5, 7])
@pytest.mark.parametrize(
    "parts", [ALL_OWN, ["backbone.sampler=balanced", "backbone.augment=rand", "backbone.mixup=1"]], ids=["own", "ours"]
)
def test_a_run_goes_on_from_the_step_of_a_sigterm(tmp_path, monkeypatch, parts, step):
    """An epoch has five steps."""
    overrides = [*WITH_NORM, *parts, SPY, "backbone.warmup_epochs=1.5", "trainer.max_epochs=3"]
    with monkeypatch.context() as patch, pytest.raises(Terminated):
        patch.setenv("SIGTERM_AT_STEP", str(step))
        job(tmp_path / "cut", *overrides, sweep="s")
    assert torch.load(tmp_path / "cut/last.ckpt")["global_step"] == step
    assert load(tmp_path / "cut/run.json")["state"] == "interrupted"
    resumed = job(tmp_path / "cut", *overrides, sweep="s")
    assert len(SEEN) == 15
    forget()
    assert job(tmp_path / "whole", *overrides)["curve"] == resumed["curve"]
    torch.testing.assert_close(*(stored_weights(tmp_path / name) for name in ("cut", "whole")), atol=0, rtol=0)
    losses = [[row["train/loss"] for row in read_csv(tmp_path / name / "metrics.csv")] for name in ("cut", "whole")]
    assert losses[0] == losses[1]


def test_a_signal_is_not_held_back_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr("tailmargin.training.signals._PATIENCE", 0.1)
    with pytest.raises(Terminated):
        job(tmp_path, *NETWORK, "trainer.callbacks.stuck._target_=parts.Stuck")
    assert not (tmp_path / "last.ckpt").exists()


def test_a_saved_network_is_built_again_with_its_seed(tmp_path):
    results = job(tmp_path, *NETWORK, "backbone.network._target_=parts.projected", "seed=3", "trainer.max_epochs=1")
    assert evaluate(tmp_path)["test"] == results["test"]


def test_a_long_epoch_is_saved_on_its_way(tmp_path, monkeypatch):
    monkeypatch.setattr("tailmargin.training.checkpoints._WITHIN_EPOCH_SECONDS", 0)
    monkeypatch.setenv("CRASH_AT_STEP", "14")
    job(tmp_path, *NETWORK, SPY, "backbone.batch_size=4", "trainer.max_epochs=1", succeeds=False)
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 10


def test_a_run_leaves_the_users_generators_alone(tmp_path):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), np.random.get_state()[2]

    before = states()
    job(tmp_path, *WITH_NORM, *ALL_OWN, "trainer.max_epochs=1")
    assert states() == before


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ("backbone.sampler=even", "one of random, balanced, sqrt, or a mapping"),
        ("backbone.optimizer.lr=1", "_target_"),
        ("backbone.optimizer._target_=torch.optim.SGD backbone.optimizer.mometum=1", "mometum"),
        ("backbone.optimizer._target_=torch.optim.Rprop backbone.weight_decay=1", "takes no weight_decay"),
        ("backbone.scheduler._target_=torch.optim.lr_scheduler.ReduceLROnPlateau", "test data"),
        ("backbone.scheduler=step backbone.milestones=[160,180]", "shares of the training"),
        ("backbone.sampler._target_=parts.Growing", "as many in every epoch"),
        ("backbone.sampler._target_=torch.nn.ReLU", "single indices from 0 to 100"),
        ("backbone.augment._target_=torch.nn.Flatten", "a batch to a batch"),
        ("trainer.callbacks.a._target_=torch.nn.ReLU", "pytorch_lightning.Callback"),
        ("backbone.augment._target_=torchvision.transforms.RandomEqualize backbone.augment.p=1", "transforms.v2"),
        ("backbone.optimizer._target_=torch.optim.LBFGS", "cannot train this network"),
        ("trainer.callbacks.a._target_=parts.Hoarder", "could not be resumed"),
        ("trainer.callbacks=[a]", "trainer.callbacks maps"),
        ("backbone.lws=true", "backbone.start"),
        ("backbone.tau_norm=1 backbone.refit=minimax", "Leave one out"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, overrides, named):
    assert named in job(tmp_path, *NETWORK, "trainer.max_epochs=2", *overrides.split(), succeeds=False)
    assert "Traceback" not in capsys.readouterr().err


def test_what_cannot_be_done_is_refused(tmp_path, tiny_bert):
    tickets([30, 15, 6]).to_csv(tmp_path / "t.csv", index=False)
    texts = ["dataset=table", f"dataset.path={tmp_path}/t.csv", "dataset.label=topic", "dataset.text=body"]
    for overrides, named in (
        ([*texts, "backbone=hf", f"backbone.model={tiny_bert}", "backbone.mixup=1"], "is for images"),
        ([*UNEVEN, "encoder=timm", "encoder.weights=none"], "random features"),
        ([*UNEVEN, "loss=torch", "loss._target_=parts.Centres"], "Fine-tune a network"),
    ):
        assert named in job(tmp_path / "run", *overrides, succeeds=False)


def test_small_files_are_decoded_once_to_the_same_pixels(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (40, 9, 7, 3), np.uint8)
    files = np.array([str(tmp_path / f"{index}.png") for index in range(40)], dtype=object)
    for file, image in zip(files, pixels):
        Image.fromarray(image).save(file)
    assert np.array_equal(Images(files).decoded().items, pixels)
    Image.new("RGB", (5, 5)).save(files[1])
    assert Images(files).decoded().in_files


def test_a_finished_run_keeps_what_was_trained_once(tmp_path, tiny_clip):
    def megabytes(folder):
        return sum(path.stat().st_size for path in folder.iterdir() if path.suffix in (".ckpt", ".npz", ".pt")) / 1e6

    overrides = [*UNEVEN, *clip_overrides(tiny_clip), "loss=ce", "backbone.scheduler=constant", "backbone.lr=0.01"]
    job(tmp_path / "head", *overrides, "backbone.head_only=true", "trainer.max_epochs=1")
    job(tmp_path / "all", *overrides, "trainer.max_epochs=1")
    body = 4 * sum(each.numel() for each in load_clip(*map(str, tiny_clip), None, "backbone").body.parameters()) / 1e6
    assert megabytes(tmp_path / "head") < 0.3 * body < body < megabytes(tmp_path / "all") < 1.4 * body

    # A continuation that saves no checkpoint replaces the model, and must not spoil the checkpoint with it.
    resume = f"resume={tmp_path}/all"
    job(tmp_path / "all", *overrides, resume, "trainer.max_epochs=2", "trainer.enable_checkpointing=false")
    job(tmp_path / "all", *overrides, resume, "trainer.max_epochs=3")
    forget()
    job(tmp_path / "whole", *overrides, "trainer.max_epochs=3")
    torch.testing.assert_close(*(stored_weights(tmp_path / name) for name in ("all", "whole")), atol=0, rtol=0)


@pytest.mark.parametrize("keys", ["backbone.adapter=lora", "backbone.head_only=true backbone.augment=true"])
def test_a_model_that_trained_in_true_half_precision_predicts(tmp_path, tiny_dino, keys):
    network = ["backbone=hf", f"backbone.model={tiny_dino}", "backbone.head=class_means", *keys.split()]
    results = job(tmp_path, *UNEVEN, *network, "loss=ce", "trainer.precision=bf16-true", "trainer.max_epochs=1")
    assert evaluate(tmp_path)["test"] == results["test"]
