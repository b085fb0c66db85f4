"""Points of the unit box whose active coordinates are given."""

import numpy as np
from scipy import special

from gas._base.sampling import column_seeds, substream
from gas._kernels.walk import hit_and_run

_MOVES_PER_INPUT = 10
_TOLERANCE = 1e-10


def move_in_box(z: np.ndarray, basis: np.ndarray, seed: int, *, rounds: int = 1) -> np.ndarray:
    """Nearly independent points (n, d) of the unit box with the active coordinates of `z`."""
    z, (d, dim) = np.array(z, order="C"), basis.shape
    # A move picks dim + 1 inputs at random, and a heavy one can go far only with other heavy ones.
    # So walk among the heaviest few, then twice as many, and so on: each walk keeps the law.
    order = np.argsort(-np.round((basis**2).sum(axis=1), 12), kind="stable")
    sizes = sorted({min((dim + 1) << doubling, d) for doubling in range(d.bit_length())})
    for walk, size in enumerate(sizes * rounds if dim < d else ()):
        inputs, seeds = order[:size], column_seeds(substream(seed, "walk", walk), len(z))
        weights, part = np.array(basis[inputs], order="C"), np.array(z[:, inputs], order="C")
        hit_and_run(weights, _MOVES_PER_INPUT * size, seeds, part, threads=part.size > 1000)
        z[:, inputs] = part
    return z


def point_in_box(w: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """A central point (m, d) of the box for each row of `w` (m, dim), by Newton's method.

    The point is expit(basis @ λ), where λ minimises Σ log(1 + exp(basis @ λ)) − λ·w. That is
    positive for every λ if such a point exists, so a negative value proves that none does.
    """

    def cost(tilt: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, tilt @ basis.T).sum(axis=1) - (tilt * w).sum(axis=1)

    tilt = np.zeros_like(w)
    for _ in range(200):
        z, current = special.expit(tilt @ basis.T), cost(tilt)
        miss = z @ basis - w
        unsettled = np.abs(miss).max(axis=1) > _TOLERANCE
        impossible = unsettled & (current < 0)
        if impossible.any() or not unsettled.any():
            break
        curvature = np.einsum("mc,ca,cb->mab", z * (1 - z) + 1e-14, basis, basis, optimize=True)
        step = np.linalg.solve(curvature, miss[..., None])[..., 0] * unsettled[:, None]
        while (worse := cost(tilt - step) > current + 1e-12 * (1 + np.abs(tilt).sum(1))).any():
            step[worse] /= 2
        tilt -= step
    if unsettled.any():
        row = int((impossible if impossible.any() else unsettled).argmax())
        low, high = np.minimum(basis, 0).sum(axis=0), np.maximum(basis, 0).sum(axis=0)
        ranges = ", ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(low, high, strict=True))
        raise ValueError(
            f"no inputs inside the support have the active coordinates {w[row].tolist()} (row "
            f"{row} of w). Taken one at a time, the coordinates range over {ranges}"
        )
    return z
