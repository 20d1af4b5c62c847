"""The shifts and mirrors that formats 1 to 4 drew. With them, a resumed run must end exactly as it would have."""

import numpy as np

from tailmargin.training.augment import CHANCES


def chances(batches, part):
    reach = batches.store.kept.shape[1] // 8
    drawn = np.zeros((len(part.loaded), CHANCES))
    for own, row in zip(drawn, part.draw.rows[part.loaded]):
        rng = np.random.default_rng([batches.recipe.seed, part.draw.epoch, row])
        left, top = ((rng.integers(-reach, reach + 1) + reach + 0.5) / (2 * reach + 1) for _ in range(2))
        own[[0, 1, 4]] = top, left, rng.random()
    return drawn
