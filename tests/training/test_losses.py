import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import cross_entropy, one_hot

import tailmargin as tm
from tailmargin.training import losses

N = torch.tensor([500.0, 40, 3], dtype=torch.float64)
BALANCED = (1 - 0.9999) / (1 - 0.9999**N) / ((1 - 0.9999) / (1 - 0.9999**N)).mean()
M, T = torch.tensor([0.2, 1, 3], dtype=torch.float64), torch.tensor([2, 1, 0.5], dtype=torch.float64)


def ce(z, y):
    return cross_entropy(z, y, reduction="none")


def ldam(z, y):
    return ce(30 * (z - one_hot(y, 3) * 0.5 * (3 / N) ** 0.25), y)


def late(loss):
    loss.set_progress(0.8)
    return loss


FORMULAS = {
    "adjusted": (losses.AdjustedLoss(tm.Adjustment(M.tolist(), T.tolist())), lambda z, y: ce(z / T / M[y, None], y)),
    "weighted": (losses.WeightedLoss(N.tolist()), lambda z, y: BALANCED[y] * ce(z, y)),
    "focal": (losses.FocalLoss(), lambda z, y: (1 - z.softmax(1)[range(len(y)), y]) ** 2 * ce(z, y)),
    "ldam": (losses.LDAMLoss(N.tolist()), ldam),
    "ldam, deferred": (late(losses.LDAMLoss(N.tolist())), lambda z, y: BALANCED[y] * ldam(z, y) / BALANCED[y].mean()),
    "vs": (losses.VSLoss(N.tolist()), lambda z, y: ce(z * (N / 500) ** 0.3 + (N / N.sum()).log(), y)),
}


@pytest.mark.parametrize("name", FORMULAS)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_value_and_gradient(name, seed):
    rng = np.random.default_rng(seed)
    z, y = torch.tensor(rng.normal(0, 2, (9, 3)), requires_grad=True), torch.tensor(rng.integers(0, 3, 9))
    ours, formula = FORMULAS[name][0](z, y), FORMULAS[name][1](z, y).mean()
    torch.testing.assert_close(ours, formula)
    torch.testing.assert_close(torch.autograd.grad(ours, z), torch.autograd.grad(formula, z))


def test_the_log_loss_stays_finite_however_small_the_loss():
    z = torch.tensor([[5000.0, 0, 0]], dtype=torch.float64, requires_grad=True)
    value = losses.AdjustedLoss(tm.Adjustment()).log_losses(z, torch.tensor([0]))
    assert value.item() == pytest.approx(np.log(2) - 5000)
    assert torch.autograd.grad(value, z)[0][0].tolist() == pytest.approx([-1, 0.5, 0.5])


@pytest.mark.parametrize("name", FORMULAS)
def test_a_column_of_labels_gives_the_same_loss_and_other_shapes_are_refused(name):
    loss, y = FORMULAS[name][0], torch.arange(9) % 3
    z = torch.randn(9, 3, generator=torch.Generator().manual_seed(0))
    assert loss(z, y[:, None]) == loss(z, y.int()) == loss(z, y)
    for labels in (one_hot(y)[:, :2], y[:1], y.float()):
        with pytest.raises(tm.InputError, match="class indices"):
            loss(z, labels)


@pytest.mark.parametrize("name", FORMULAS)
def test_soft_labels_give_the_mean_of_the_classes_losses(name):
    loss, y = FORMULAS[name][0], torch.arange(9) % 3
    z = torch.randn(9, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    torch.testing.assert_close(loss(z, one_hot(y)), loss(z, y))
    mixed = 0.3 * one_hot(y).double() + 0.7 * one_hot(y.roll(1)).double()
    torch.testing.assert_close(loss(z, mixed), 0.3 * loss(z, y) + 0.7 * loss(z, y.roll(1)))


def test_soft_labels_are_torchs():
    z, soft = torch.rand(2, 9, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = cross_entropy(z, soft.softmax(1), weight=BALANCED, reduction="none")
    torch.testing.assert_close(losses.WeightedLoss(N.tolist(), reduction="none")(z, soft.softmax(1)), expected)


def test_reweighted_ldam_is_torchs_weighted_mean_and_keeps_its_size():
    loss, y = late(losses.LDAMLoss(N.tolist())), torch.arange(3).repeat_interleave(N.long())
    z = torch.rand(len(y), 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    usual = cross_entropy(loss.transform(z, y), y, weight=BALANCED)
    torch.testing.assert_close((loss(z, y), loss.losses(z, y).mean()), (usual, usual))


def test_weights_that_come_out_equal_are_pointed_out():
    with pytest.warns(UserWarning, match=r"all but equal.* about 0\.999999"):
        losses.WeightedLoss([800_000, 500_000, 50_000])


def test_an_empty_class_is_refused():
    with pytest.raises(tm.InputError, match="counts"):
        losses.WeightedLoss([5, 0])
