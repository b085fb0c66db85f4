"""Sampling the unit box, conditional on the active coordinates ``w = z @ basis``.

The points with a given w form a polytope. `point_in_box` finds a point inside it, and `move_in_box`
goes on from there by hit-and-run (Smith 1984), a random walk whose limit is uniform.
"""

import numpy as np
from scipy import special

from gas._base.sampling import column_seeds, substream
from gas._kernels.walk import hit_and_run

_MOVES_PER_INPUT = 10  # the length of each walk
_TOLERANCE = 1e-10  # on the active coordinates, at which Newton's method stops


def move_in_box(z: np.ndarray, basis: np.ndarray, seed: int, *, rounds: int = 1) -> np.ndarray:
    """Give new points (n, d) with the active coordinates of `z`, and else nearly independent."""
    z = np.array(z, order="C")
    d, dim = basis.shape
    # A move changes dim + 1 random inputs. An input with a large weight in `basis` can move far
    # only if others with large weights compensate. So walk first in the inputs with the largest
    # weights, then in twice as many, and so on. Each walk preserves the uniform distribution.
    order = np.argsort(-np.round((basis**2).sum(axis=1), 12), kind="stable")
    sizes = sorted({min((dim + 1) << doubling, d) for doubling in range(d.bit_length())})
    for walk, size in enumerate(sizes * rounds if dim < d else ()):  # if dim = d, z cannot move
        inputs = order[:size]
        seeds = column_seeds(substream(seed, "walk", walk), len(z))
        weights = np.array(basis[inputs], order="C")
        part = np.array(z[:, inputs], order="C")
        hit_and_run(weights, _MOVES_PER_INPUT * size, seeds, part, threads=part.size > 1000)
        z[:, inputs] = part
    return z


def point_in_box(w: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Give the point (m, d) of the box of maximum entropy, for each row of `w` (m, dim).

    The point is expit(basis @ λ), where the Lagrange multipliers λ minimise the dual function
    Σ log(1 + exp(basis @ λ)) − λ·w, here by Newton's method with step halving. If some point of the
    box has the coordinates w, the dual is positive for every λ. So a negative value rules one out.
    """

    def dual(lam: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, lam @ basis.T).sum(axis=1) - (lam * w).sum(axis=1)

    lam = np.zeros_like(w)
    for _ in range(200):
        z = special.expit(lam @ basis.T)
        current = dual(lam)
        residual = z @ basis - w  # which is also the gradient of the dual
        unconverged = np.abs(residual).max(axis=1) > _TOLERANCE
        impossible = unconverged & (current < 0)
        if impossible.any() or not unconverged.any():
            break
        hessian = np.einsum("mc,ca,cb->mab", z * (1 - z) + 1e-14, basis, basis)
        step = np.linalg.solve(hessian, residual[..., None])[..., 0] * unconverged[:, None]
        while (worse := dual(lam - step) > current + 1e-12 * (1 + np.abs(lam).sum(1))).any():
            step[worse] /= 2
        lam -= step
    if unconverged.any():
        row = int((impossible if impossible.any() else unconverged).argmax())
        low = np.minimum(basis, 0).sum(axis=0)
        high = np.maximum(basis, 0).sum(axis=0)
        ranges = ", ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(low, high, strict=True))
        raise ValueError(
            f"no inputs inside the support have the active coordinates {w[row].tolist()} (row "
            f"{row} of w). Taken one at a time, the coordinates range over {ranges}"
        )
    return z
