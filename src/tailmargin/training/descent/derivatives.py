"""A torch loss's first two derivatives, from which the theory predicts where it ends under weight decay."""

import torch

from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.theory.cavity.responses import Derivatives, NoSolution
from tailmargin.training.losses import ImbalanceLoss


def check_takes_decay(loss: ImbalanceLoss) -> None:
    if loss.cosine:
        raise InputError("This loss sees only the weights' directions, which no decay changes. Leave out weight_decay.")


def final_derivatives(loss: ImbalanceLoss) -> Derivatives:
    """Return those of the `loss` as it is at the end of training."""
    check_takes_decay(loss)
    loss.double().set_progress(1.0)

    @torch.enable_grad()
    def derivatives(scores: Array, labels: Array) -> tuple[Array, Array, Array]:
        logits = torch.tensor(scores, requires_grad=True)
        values = loss.losses(logits, torch.tensor(labels))
        if not torch.allclose(values[:1], loss.losses(logits[:1], torch.tensor(labels[:1])), equal_nan=True):
            raise NoSolution("an example's loss depends on the rest of its batch")
        (gradients,) = torch.autograd.grad(values.sum(), logits, create_graph=True)
        hessians = logits.new_zeros((*scores.shape, scores.shape[1]))
        for k in range(scores.shape[1] if gradients.requires_grad else 0):
            (hessians[:, k],) = torch.autograd.grad(
                gradients[:, k].sum(), logits, retain_graph=True, materialize_grads=True
            )
        return values.detach().numpy(), gradients.detach().numpy(), hessians.numpy()

    return derivatives
