"""Scenes for judging `--reconstruct`. Their signal and background each have a mean of 1."""

import numpy as np
from scipy.ndimage import gaussian_filter

from ded_stream.simulation.scenes import Scene


def room(seed: int, *, detailed: bool, side: int = 128) -> Scene:
    """Random objects 1.2 to 2.2 m away, before a slanted wall.

    A smooth room has a few large slanted boards and balls. A detailed one has many small ones,
    and rods down to two pixels wide. Half of the objects are patterned, and shadows make the
    background differ from the signal.
    """
    random = np.random.default_rng(seed)
    down, across = np.mgrid[:side, :side].astype(float)

    def noise(blur: float) -> np.ndarray:
        field = gaussian_filter(random.normal(size=down.shape), blur, mode="wrap")
        return field / field.std()

    def paint() -> np.ndarray:
        pattern = (
            np.where(noise(random.uniform(1, 4)) > 0.7, 0.4, 1) if random.random() < 0.5 else 1
        )
        return random.uniform(0.2, 1) * pattern * np.exp(0.15 * noise(6))

    tilt = random.normal(0, 0.2, 2) / side
    depth = 2.2 + tilt[0] * (down - side / 2) + tilt[1] * (across - side / 2)
    albedo = paint()
    for _ in range(round((14 if detailed else 4) * (side / 128) ** 2)):
        kind = random.choice(["board", "ball", "rod"] if detailed else ["board", "ball"])
        row, column = random.uniform(0, side, 2)
        turn = random.uniform(0, np.pi)
        u = (down - row) * np.cos(turn) + (across - column) * np.sin(turn)
        v = (across - column) * np.cos(turn) - (down - row) * np.sin(turn)
        length, width = random.uniform(*((5, 22) if detailed else (20, 55)), 2)
        if kind == "rod":
            length, width = 3 * length, random.uniform(1, 2.5)
        surface = random.uniform(1.4, 2.0) + random.normal(0, 0.003) * u
        inside = (np.abs(u) < length) & (np.abs(v) < width)
        if kind == "ball":
            height = 1 - (u / length) ** 2 - (v / width) ** 2 + 0.08 * noise(5)
            inside = height > 0
            surface -= 0.004 * min(length, width) * np.sqrt(np.abs(height))
        inside &= surface < depth
        depth = np.where(inside, surface, depth)
        albedo = np.where(inside, paint(), albedo)
    albedo = gaussian_filter(albedo, 0.6)
    signal = albedo / depth**2
    background = albedo * np.exp(0.25 * noise(10))
    return Scene(depth, signal / signal.mean(), background / background.mean())


def landscape(side: int = 128) -> Scene:
    """A sloping wall, a ball before it and a block, under empty sky. For 1,000 periods."""
    down, across = np.mgrid[:side, :side] / side
    depth = np.where(down > 0.45 + 0.1 * across, 9 + 3 * across, np.nan)
    depth[(down > 0.15) & (across > 0.62) & (across < 0.88)] = 7.0
    bulge = 0.22**2 - (down - 0.5) ** 2 - (across - 0.3) ** 2
    depth = np.where(bulge > 0, 5 - 2 * np.sqrt(np.abs(bulge)), depth)
    return Scene(depth, 0.001, 0.008)


def small_things(side: int = 64) -> dict[str, np.ndarray]:
    """Where each thing is. None touches another."""
    down, across = np.mgrid[:side, :side]
    on_grid = (down % 8 < 2) & (across % 8 < 2) & (down > 3) & (across > side // 2)
    return {
        "bar": across == 5,
        "slanted bar": across == 10 + down // 4,
        "2 × 2 pixels": on_grid & (down < side // 2),
        "one pixel": on_grid & (down >= side // 2) & (down % 8 == 0) & (across % 8 == 0),
    }
