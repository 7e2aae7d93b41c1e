"""A quantity at the middle of a square of pixels, from what each of them says about it."""

import math

import numpy as np

from ded_stream.model.arrays import Floats

_SIGNIFICANT = 2.0  # Standard deviations of the scatter that noise alone gives.


def value_at_middle(
    score: Floats, information: Floats, members: Floats, usual_slope: Floats, *, wary: bool
) -> tuple[Floats, Floats]:
    """A correction to the value at which the (pixels, square) scores were taken, and its σ.

    A plane is fitted, since the members may lie to one side on a slope. If they scatter about it
    by more than noise, the surface is rough: the σ grows, and the middle pixel's own word counts.
    If `wary`, any scatter beyond the expected counts, though chance could explain it.
    """
    radius, middle = math.isqrt(score.shape[1]) // 2, score.shape[1] // 2
    down, across = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1)
    design = np.stack([np.ones(len(down)), down, across], axis=1)
    weights = members * information
    normal = (design.T * weights[:, None]) @ design
    normal[:, 0, 0] += 1e-9 / usual_slope**2
    normal[:, [1, 2], [1, 2]] += 1 / usual_slope[:, None] ** 2 + 1e-9 * normal[:, :1, 0]
    covariance = np.linalg.inv(normal)
    plane = (covariance @ ((members * score) @ design)[..., None])[..., 0]

    residual = score - information * (plane @ design.T)
    seen = information > 0
    scatter = (members * np.where(seen, residual**2 / information, 0.0)).sum(axis=1)
    freedom = np.maximum((members * seen).sum(axis=1) - 1, 1.0)
    is_rough = scatter > freedom + (0.0 if wary else _SIGNIFICANT * np.sqrt(2 * freedom) + 2)
    roughness = np.where(is_rough, (scatter - freedom) / weights.sum(axis=1), 0.0)

    borrowed = 1 / (1 + roughness * information[:, middle])
    value = plane[:, 0] + borrowed * roughness * residual[:, middle]
    variance = borrowed * roughness + borrowed**2 * covariance[:, 0, 0]
    return value, np.sqrt(variance)
