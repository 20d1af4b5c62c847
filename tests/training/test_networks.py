import numpy as np
import open_clip
import pytest
import torch
from helpers import UNEVEN, clip_overrides, job, read_csv, stored_weights
from torch.overrides import TorchFunctionMode

from tailmargin import Adjustment, InputError
from tailmargin.datasets.named import load_digits
from tailmargin.encoders.batches import prepared
from tailmargin.encoders.clip import TEMPLATES, load_clip
from tailmargin.encoders.timm import load_timm
from tailmargin.examples.images import Images
from tailmargin.launch.python import evaluate
from tailmargin.training.losses import AdjustedLoss, LDAMLoss
from tailmargin.training.network import Design, Network


def load_encoder(family, *arguments):
    return {"clip": load_clip, "timm": load_timm}[family](*arguments)


def test_clip_starts_as_open_clips_zero_shot_classifier(tiny_clip):
    images, names = load_digits().test.inputs[np.arange(40)], ["cat", "dog", "sea lion"]
    network = Network(load_encoder("clip", *map(str, tiny_clip), None, "backbone"), names, Design())
    model, _, preprocess = open_clip.create_model_and_transforms("tiny-clip", str(tiny_clip[1]))
    classifier = open_clip.build_zero_shot_classifier(
        model.eval(), open_clip.get_tokenizer("tiny-clip"), names, TEMPLATES
    )
    features = model.encode_image(torch.stack([preprocess(images.open(i)) for i in range(40)]), normalize=True)
    np.testing.assert_allclose(
        network.scores(images), (model.logit_scale.exp() * features @ classifier).detach(), atol=1e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        ["loss=ce"],
        ["loss=ma", "backbone.augment=true"],
        ["loss=ldam", "backbone.optimizer=adamw", "backbone.lr=1e-3"],
        ["loss=focal", "backbone.head_only=true"],
        ["loss=cdt", "trainer.precision=bf16-mixed"],
    ],
    ids=" ".join,
)
def test_training_lowers_the_loss_and_the_saved_model_scores_the_same(tmp_path, tiny_clip, options):
    overrides = [*UNEVEN, *clip_overrides(tiny_clip), "backbone.lr=0.01", "backbone.batch_size=32", *options]
    before, after = (job(tmp_path / str(epochs), *overrides, f"trainer.max_epochs={epochs}") for epochs in (0, 3))
    assert after["solver"]["loss"] < before["solver"]["loss"]
    assert evaluate(tmp_path / "3")["test"] == after["test"]
    pretrained = torch.load(tiny_clip[1])["visual.conv1.weight"]
    frozen = stored_weights(tmp_path / "3").get("body.conv1.weight", pretrained).equal(pretrained)
    assert frozen == ("backbone.head_only=true" in options)


def test_the_bias_has_its_own_rate(tmp_path, tiny_clip):
    for rho in (1, 4, "inf"):
        job(
            tmp_path / str(rho),
            *UNEVEN,
            *clip_overrides(tiny_clip),
            "loss=ce",
            f"backbone.rho={rho}",
            "trainer.max_epochs=1",
        )
    torch.testing.assert_close(
        stored_weights(tmp_path / "1")["bias"], 4 * stored_weights(tmp_path / "4")["bias"], atol=0, rtol=1e-5
    )
    assert stored_weights(tmp_path / "1")["bias"].any() and not stored_weights(tmp_path / "inf")["bias"].any()


def test_one_training_gives_the_tau_curve(tmp_path, tiny_clip):
    overrides = [*UNEVEN, *clip_overrides(tiny_clip), "loss=la", "loss.tuning=standard", "trainer.max_epochs=2"]
    first, second = (job(tmp_path / str(tau), *overrides, f"loss.tau={tau}") for tau in (0, 0.5))
    assert first["solver"] == second["solver"] and first["theory"]["source"] == "initial features"
    assert first["tau_curve"]["standard"][5] == {"tau": 0.5, **second["test"]}
    assert all(
        row["theory/worst_class_error"] and row["test/worst_class_error"]
        for row in read_csv(tmp_path / "0/metrics.csv")
    )


def test_a_nan_loss_stops_the_run(tmp_path, tiny_clip):
    message = job(
        tmp_path, *UNEVEN, *clip_overrides(tiny_clip), "backbone.lr=1e30", "backbone.batch_size=20", succeeds=False
    )
    assert "at step 1" in message and "backbone.lr" in message


def test_the_encoder_is_cached_by_its_preprocessing(tmp_path, tiny_clip, capsys):
    for index, (extra, encoded) in enumerate(
        [("encoder.size=null", 101), ("dataset.ratio=3", 0), ("encoder.size=24", 101)]
    ):
        job(tmp_path / str(index), *UNEVEN, *clip_overrides(tiny_clip, "encoder"), extra)
        assert f"Encoded {encoded} images" in capsys.readouterr().err


def test_weights_that_cannot_be_loaded_are_an_error(tmp_path, tiny_clip):
    (tmp_path / "open_clip_config.json").write_text(f'{{"model_cfg": {tiny_clip[0].read_text()}}}')
    (tmp_path / "bad").mkdir()
    (tmp_path / "bad/cut.pt").write_bytes(tiny_clip[1].read_bytes()[:500])
    for family, model, file in [
        ("clip", tiny_clip[0], None),
        ("clip", tiny_clip[0], "gone.pt"),
        ("clip", tiny_clip[0], tmp_path / "bad/cut.pt"),
        ("clip", f"local-dir:{tmp_path}", "openai"),
        ("clip", "ViT-B-32", "openai"),
        ("timm", "test_efficientnet", tiny_clip[1]),
    ]:
        with pytest.raises(InputError, match=r"encoder\.weights"):
            load_encoder(family, str(model), file and str(file), None, "encoder")


def test_a_template_needs_a_placeholder(tiny_clip):
    with pytest.raises(InputError, match=r"backbone\.templates"):
        load_encoder("clip", *map(str, tiny_clip), None, "backbone").zero_shot(["a", "b"], ["a photo"])


def test_timm_from_a_file(tmp_path):
    import timm

    model = timm.create_model("test_efficientnet").eval()
    torch.save(model.state_dict(), tmp_path / "w.pth")
    encoder, images = (
        load_encoder("timm", "test_efficientnet", str(tmp_path / "w.pth"), 32, "encoder"),
        load_digits().test.inputs[np.arange(3)],
    )
    expected = model.forward_head(
        model.forward_features(encoder.batch([images.open(i) for i in range(3)])), pre_logits=True
    )
    np.testing.assert_allclose(encoder.features(images), expected.detach(), rtol=1e-4)


@pytest.mark.slow
def test_the_full_vit_b_32_takes_a_step_and_encodes(tmp_path):
    file = tmp_path / "vit.pt"
    torch.save(open_clip.create_model("ViT-B-32-quickgelu").state_dict(), file)
    results = job(
        tmp_path / "run",
        "dataset=digits",
        "dataset.classes=[0,1]",
        "dataset.counts=[3,2]",
        "dataset.test_counts=2",
        "backbone=clip",
        f"backbone.weights={file}",
        "trainer.max_epochs=1",
        "trainer.enable_checkpointing=false",
    )
    assert results["solver"]["steps"] == 1
    assert not torch.equal(stored_weights(tmp_path / "run")["body.proj"], torch.load(file)["visual.proj"])
    encoder = load_encoder("clip", "ViT-B-32-quickgelu", str(file), None, "encoder")
    assert encoder.features(Images(np.arange(128, dtype=np.uint8).reshape(2, 8, 8))).shape == (2, 512)
    for big in tmp_path.rglob("*.pt"):
        big.unlink()


def test_clip_weights_in_a_file_get_the_models_own_preprocessing(tiny_clip, monkeypatch):
    def normalisation(preprocess=None):
        return tuple(load_clip(*map(str, tiny_clip), None, "encoder", preprocess).batch.preprocess.transforms[-1].mean)

    plain = open_clip.get_pretrained_cfg("MobileCLIP2-S0", "dfndr2b")
    published = {"plain": plain}
    monkeypatch.setitem(open_clip.pretrained._PRETRAINED, "tiny-clip", published)  # noqa: SLF001 (no public way)
    assert normalisation() == tuple(plain["mean"]) != open_clip.OPENAI_DATASET_MEAN
    published["openai"] = open_clip.get_pretrained_cfg("RN50", "openai")
    with pytest.warns(UserWarning, match=r"encoder\.preprocess"):
        normalisation()
    assert normalisation("openai") == open_clip.OPENAI_DATASET_MEAN


class RefusesDoubles(TorchFunctionMode):
    """As Apple's GPUs do, for tensors that have not been moved to the host with `.cpu()`."""

    def __init__(self):
        super().__init__()
        self.on_host = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function is torch.Tensor.cpu or any(arg is tensor for arg in args for tensor in self.on_host):
            self.on_host.append(result)
        elif isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            raise TypeError(f"{function.__name__} made a float64 tensor on the device")
        return result


@pytest.mark.parametrize("loss", [AdjustedLoss(Adjustment([1, 2, 3], [3, 2, 1])), LDAMLoss([9, 5, 2], defer=0)])
def test_a_network_needs_no_doubles_on_the_device(tiny_clip, loss):
    encoder, split = load_clip(*map(str, tiny_clip), None, "backbone"), load_digits().with_classes([0, 1, 2]).test
    network = Network(encoder, ["a", "b", "c"], Design(cosine=1.0 if loss.cosine else None))
    inputs = prepared(encoder.batch, split.inputs, np.arange(8))
    with RefusesDoubles():
        loss.losses(network(inputs)[0], torch.from_numpy(split.labels[:8])).sum().backward()
        assert network.scores(split.inputs).dtype == np.float64


@pytest.mark.shared
def test_ldam_fits_the_rare_classes_with_the_default_recipe(tmp_path, shared):
    data = ["dataset=digits", "dataset.classes=[3,5,8]", "dataset.counts=[60,20,8]"]
    network = ["backbone=timm", "backbone.size=64", "backbone.head_only=true"]
    network += [f"backbone.weights={shared}/tf_efficientnet_lite0.safetensors"]
    ldam, plain = (job(tmp_path / loss, *data, *network, f"loss={loss}") for loss in ("ldam", "ce"))
    assert ldam["train"]["worst_class_error"] < 0.2 and ldam["test"]["balanced_error"] < plain["test"]["balanced_error"]
