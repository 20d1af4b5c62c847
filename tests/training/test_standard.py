"""The standard protocol and the field's parts, against plain PyTorch loops that share no code with the product."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from helpers import job, load, stored_weights
from torch import nn
from torch.nn import functional

import tailmargin as tm
from tailmargin.datasets.named import load_digits
from tailmargin.encoders.resnet import ResNet32
from tailmargin.launch.config import compose

COUNTS = [40, 16, 6]
DATA = ["dataset=digits", "dataset.classes=[0,1,2]", f"dataset.counts={COUNTS}", "dataset.test_counts=10"]
# Rounding grows quickly in a deep network, so both sides compute in double precision.
EXACT = ["experiment=standard", *DATA, "backbone.augment=false", "backbone.batch_size=32", "trainer.precision=64-true"]


class PlainResNet(nn.Module):
    """He et al.'s network for CIFAR, with n = 5 and their option A."""

    def __init__(self):
        super().__init__()
        widths = [3, *[16] * 11, *[32] * 10, *[64] * 10]
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Conv2d(a, b, 3, 2 if b == 2 * a else 1, 1, bias=False), nn.BatchNorm2d(b))
            for a, b in pairwise(widths)
        )

    def forward(self, x):
        mean, deviation = torch.tensor([[0.4914, 0.4822, 0.4465], [0.2023, 0.1994, 0.2010]])[..., None, None]
        x = self.layers[0]((x - mean) / deviation).relu()
        for first, second in zip(self.layers[1::2], self.layers[2::2]):
            y = second(first(x).relu())
            if y.shape != x.shape:
                zeros = torch.zeros_like(y[:, : y.shape[1] // 4])
                x = torch.cat([zeros, x[:, :, ::2, ::2], zeros], dim=1)
            x = (x + y).relu()
        return functional.avg_pool2d(x, x.shape[3]).flatten(1)


def plain_training(start, epochs, loss="ce", drw=None, sam=0.0, mixup=0.0):
    """Return the tensors of the body, and the head, after training from those of the untrained run `start`."""
    first = stored_weights(start)
    body = PlainResNet()
    body.load_state_dict(dict(zip(body.state_dict(), first.values())))
    body.double()
    weights, bias = nn.Parameter(first["weights"].double()), nn.Parameter(first["bias"].double())
    parameters = [*body.parameters(), weights, *([] if loss == "ldam" else [bias])]
    optimizer = torch.optim.SGD(parameters, 0.1, momentum=0.9, weight_decay=2e-4)

    chosen, digits = load(start / "train_indices.json"), load_digits().train
    pixels = digits.inputs.items[digits.indices.searchsorted(chosen["indices"])]
    images, labels = (
        (torch.tensor(pixels) / 255).double()[:, None].expand(-1, 3, -1, -1),
        torch.tensor(chosen["labels"]),
    )
    counts = torch.tensor(COUNTS, dtype=torch.float64)

    def loss_of(logits, y, class_weights):
        if loss == "ldam":
            logits = 30 * (logits - functional.one_hot(y, 3) * 0.5 * (counts.min() / counts) ** 0.25)
        return functional.cross_entropy(logits, y, class_weights)

    def backward(x, y, partners, share, class_weights):
        features = body(share * x + (1 - share) * x[partners])
        if loss == "ldam":
            logits = functional.normalize(features) @ functional.normalize(weights).T
        else:
            logits = features @ weights.T + bias
        optimizer.zero_grad()
        (
            share * loss_of(logits, y, class_weights) + (1 - share) * loss_of(logits, y[partners], class_weights)
        ).backward()

    step, steps = 0, 2 * epochs
    for epoch in range(epochs):
        for index, rows in enumerate(torch.tensor(np.random.default_rng([0, epoch]).permutation(62)).split(32)):
            decays = (step >= 0.8 * steps) + (step >= 0.9 * steps)
            optimizer.param_groups[0]["lr"] = 0.1 * min(1, (step + 1) / (2 * 5)) * 0.01**decays
            is_weighted = drw is not None and step >= drw * steps
            rng = np.random.default_rng([0, epoch, 2**31, index])
            share = rng.beta(mixup, mixup) if mixup else 1.0
            batch = images[rows], labels[rows], rng.permutation(len(rows)), share
            backward(*batch, 1 / (1 - 0.9999**counts) if is_weighted else None)
            if sam:
                before = [each.detach().clone() for each in (*parameters, *body.buffers())]
                length = math.sqrt(sum(each.grad.square().sum() for each in parameters))
                for each in parameters:
                    each.data += sam * each.grad / length
                backward(*batch, 1 / (1 - 0.9999**counts) if is_weighted else None)
                for each, old in zip((*parameters, *body.buffers()), before):
                    each.data.copy_(old)
            optimizer.step()
            step += 1
    head = functional.normalize(weights) if loss == "ldam" else weights
    return [each.detach() for each in (*body.state_dict().values(), head, bias)]


@pytest.mark.parametrize(
    ("epochs", "overrides", "plain"),
    [
        (10, ["loss=ce"], {}),
        (10, ["loss=ldam"], {"loss": "ldam", "drw": 0.8}),
        (3, ["backbone.sam=0.1", "backbone.mixup=1", "backbone.drw=0.5"], {"sam": 0.1, "mixup": 1, "drw": 0.5}),
    ],
    ids=["ce", "ldam", "sam, mixup and drw"],
)
def test_the_weights_and_statistics_are_a_plain_loops(tmp_path, epochs, overrides, plain):
    job(tmp_path / "start", *EXACT, *overrides, "trainer.max_epochs=0")
    results = job(tmp_path / "run", *EXACT, *overrides, f"trainer.max_epochs={epochs}")
    assert results["solver"]["steps"] == 2 * epochs and results["theory"] is None
    ours, first = stored_weights(tmp_path / "run"), stored_weights(tmp_path / "start")
    for (name, tensor), expected in zip(ours.items(), plain_training(tmp_path / "start", epochs, **plain), strict=True):
        torch.testing.assert_close(tensor, expected, atol=1e-5, rtol=1e-5, check_dtype=False, msg=name)
        assert not tensor.equal(first[name]) or name == "bias"


def test_the_network_has_the_published_size():
    assert sum(each.numel() for each in ResNet32().parameters()) + 64 * 10 + 10 == 464_154


def test_the_protocol_has_the_literatures_data():
    sizes = {
        name: compose(["experiment=standard", f"dataset={name}"])["dataset"]["n_max"]
        for name in ("cifar_lt", "cifar10", "cifar100")
    }
    assert sizes == {"cifar_lt": 5000, "cifar10": 5000, "cifar100": 500}


@pytest.mark.parametrize(("loss", "scales"), [("ma", "margins"), ("cdt", "temperatures")])
def test_the_papers_losses_leave_the_largest_class_as_it_is(tmp_path, loss, scales):
    """With `N^-gamma` its logits would be thousands of times larger, which no unclipped training survives."""
    results = job(tmp_path, *EXACT, f"loss={loss}", "loss.gamma=0.5", "trainer.max_epochs=0")
    assert results["adjustment"][scales] == pytest.approx((40 / np.array(COUNTS)) ** 0.5)


def test_a_saved_resnet_predicts_with_its_statistics_and_needs_no_trust(tmp_path):
    overrides = ["backbone=resnet32", "backbone.augment=false", "backbone.batch_size=8", "backbone.lr=0.02"]
    results = job(tmp_path / "run", *DATA, *overrides, "dataset.test_counts=null", "loss=ce", "trainer.max_epochs=8")
    tm.load(tmp_path / "run").save(tmp_path / "alone.model")
    test = load_digits().with_classes([0, 1, 2]).test
    wrong = tm.load(tmp_path / "alone.model").predict(test.inputs.items).astype(int) != test.labels
    assert np.bincount(test.labels, wrong) / 50 == pytest.approx(results["test"]["class_error"])
    assert results["test"]["balanced_error"] < 0.3


@pytest.mark.parametrize("loss", ["ma", "cdt"])
def test_the_default_strength_suits_the_class_sizes_that_the_loss_is_given(tmp_path, loss):
    """With relative sizes and gamma 1, a small network on the digits gets a whole class wrong."""
    adjustment = job(tmp_path, *EXACT, f"loss={loss}", "trainer.max_epochs=0")["adjustment"]
    scales = adjustment["margins" if loss == "ma" else "temperatures"]
    assert scales == pytest.approx((40 / np.array(COUNTS)) ** 0.25)
    assert compose([f"loss={loss}", "backbone=resnet32"])["loss"]["gamma"] == 0.25
    for backbone in ("linear", "rbf", "clip", "network"):
        assert compose([f"loss={loss}", f"backbone={backbone}"])["loss"]["gamma"] == 1
