"""The shifts and mirrors that format 4's release drew. With them, a resumed run must end exactly as it would have."""

import numpy as np

from tailmargin.training.augment import CHANCES

REACH = 1  # an eighth of the digits' side


def chances(batches, part):
    drawn = np.zeros((len(part.loaded), CHANCES))
    for own, row in zip(drawn, part.draw.rows[part.loaded]):
        rng = np.random.default_rng([batches.recipe.seed, part.draw.epoch, row])
        left, top = ((rng.integers(-REACH, REACH + 1) + REACH + 0.5) / (2 * REACH + 1) for _ in range(2))
        own[[0, 1, 4]] = top, left, rng.random()
    return drawn
