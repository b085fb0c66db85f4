"""Turning a frame until the quotients along its inactive axes vanish.

Even for a ridge function the eigenvectors of C are biased. But if the frame is off by a small
angle, each inactive quotient is that angle times the slope along the active axes, so a sweep in
the frame measures its own error.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gas._directions import eigenpairs, with_signs
from gas._quotients import tally_values
from gas._sweep import Layout

FIRST_SHRINK = 0.25
MAX_ACTIVE = 8
EXACT = 1e-9  # an angle, or a ratio of slopes, that is as good as zero
_NOISE_SHARE = 0.1  # of a shortened axis's mean squared quotient


@dataclass(frozen=True, eq=False)
class Bearing:
    """A frame, and what the sweeps so far say about it.

    Attributes
    ----------
    frame : ndarray (d, d)
    power : ndarray (d,)
        The pooled mean squared quotient along each axis, less the noise that short steps add.
    active : int
        How many axes stand out from the rest.
    shrink : ndarray (d,)
        The share of the full step that the next sweep should take on each axis.
    doubt : float
        The expected power that the frame's error leaks into the inactive axes.
    leak : float
        The power that the last sweep found on the inactive axes, as a share of the active ones'.
    turn : float
        How far the last sweep turned the frame, in standard errors of the frame.
    """

    frame: np.ndarray
    power: np.ndarray
    active: int
    shrink: np.ndarray
    doubt: float
    leak: float = np.inf
    turn: float = np.inf

    @classmethod
    def start(
        cls, frame: np.ndarray, power: np.ndarray, active: int, columns: float, shrink: float
    ) -> Self:
        """Begin from the eigenpairs of a mean over `columns` vectors of quotients."""
        steps = np.where(np.arange(len(frame)) < active, shrink, 1.0)
        return cls(frame, power, active, steps, power[active:].sum() * active / columns)

    @property
    def angle(self) -> float:
        """The expected error of the active axes, as a root mean square weighted by power."""
        total = self.power[: self.active].sum()
        return float(np.sqrt(self.doubt / total)) if total > 0 else np.inf

    @property
    def exact(self) -> bool:
        """Whether the model depends on the active axes alone, and they have been found."""
        return self.leak < 1e-6 and self.angle < 1e3 * EXACT


def _weighted_quotients(
    layout: Layout, values: np.ndarray, scales: np.ndarray | None
) -> np.ndarray:
    """The quotients (d, columns) of a sweep with m2 = 1, weighted to have mean product Ĉ."""
    found = tally_values(layout, values, scales).columns()
    assert found is not None
    if layout.inputs.box:
        # Chords near a corner are short and magnify noise.
        shortest = np.abs(layout.steps() / layout.rule.shrink[:, None]).min(axis=0)
        found *= (shortest / np.sqrt(np.mean(shortest**2)))[:, None]
    return found.reshape(len(found), -1) / np.sqrt(found.shape[1])


def _standing_out(power: np.ndarray, least: int, columns: int) -> int:
    """The count of axes before the steepest fall in `power` (d,), if that fall is a real one."""
    most = min(MAX_ACTIVE, columns // 2, len(power) - 1)
    if most <= least or not power[0] > 0:
        return least
    levels = np.log(power[least - 1 : most + 1] + power[0] * EXACT**2 + power[most:].mean())
    falls = levels[:-1] - levels[1:]
    # What a tilted axis leaks is also a fall, but it is never a steep one.
    steep = np.flatnonzero(falls > max(np.log(30), falls.max() - np.log(30)))
    return least + int(steep[0]) if len(steep) else least


def turned(
    bearing: Bearing, layout: Layout, values: np.ndarray, scales: np.ndarray | None, least: int
) -> Bearing:
    """Update `bearing` from the `values` (runs, k) of a sweep in its frame.

    At least `least` axes count as active, and `scales` (k,) weigh the outputs.
    """
    q = _weighted_quotients(layout, values, scales)
    d, r, shrink = len(q), bearing.active, bearing.shrink
    # Without its active quotients a column says nothing; a missing inactive one is nearly zero.
    q = np.nan_to_num(q[:, ~np.isnan(q[:r]).any(axis=0)])
    total = (q[:r] ** 2).sum()
    if not q.any():
        return Bearing(bearing.frame, bearing.power, r, shrink, bearing.doubt, bearing.leak, 0.0)

    # Regress the inactive quotients on the active ones: the fit is the tilt, the rest is noise.
    _, singular, right = np.linalg.svd(q[:r], full_matrices=False)
    right = right[singular > 1e-12 * singular[0]]
    fitted = q[r:] @ right.T
    rest = ((q[r:] - fitted @ right) ** 2).sum(axis=0)
    leverage, tilt = (right**2).sum(axis=0), (fitted**2).sum()
    judged = q.shape[1] > len(right)
    noise = (rest * leverage / np.maximum(1 - leverage, 0.05)).sum()
    noise = max(noise, rest.sum() * len(right) / q.shape[1]) if judged else bearing.doubt / 4
    floor = float(np.median(((q[r:] - fitted @ right) ** 2).sum(axis=1))) if r < d else 0.0

    # Pool with earlier sweeps as a Kalman filter would, but trust a tilt too large to be noise.
    chance = 1 + 3 / np.sqrt(max(r * (d - r), 1))
    prior = max(bearing.doubt, tilt / chance - noise)
    gain = float(np.clip(prior / (prior + noise), 0.0, 1 - 1e-6)) if prior > 0 else 0.5
    matrix = q @ q.T
    seen = np.diag(matrix)
    cleaned = np.maximum(seen - floor * (1 / shrink**2 - 1), np.minimum(seen, bearing.power) / 2)
    matrix *= gain
    np.fill_diagonal(matrix, gain * cleaned + (1 - gain) * bearing.power)
    power, rotation = eigenpairs(matrix)
    doubt = gain * noise

    active = _standing_out(power, least, q.shape[1])
    # The shortest steps at which noise stays a small part of each active quotient.
    wanted = np.sqrt(floor / (_NOISE_SHARE * np.maximum(power, np.finfo(float).tiny ** 0.5)))
    before = np.where(shrink < 1, shrink, 8 * FIRST_SHRINK)
    steps = np.clip(np.maximum(wanted, before / 8), 1e-5, np.where(shrink < 1, 1.0, FIRST_SHRINK))
    steps = np.minimum(steps, 0.99)
    steps[active:] = 1.0
    leak = (q[r:] ** 2).sum() / total if total > 0 else np.inf
    turn = gain * np.sqrt(tilt / doubt) if doubt > 0 else 0.0
    if active > r:
        doubt, leak, turn = max(doubt, power[active:].sum()), np.inf, np.inf
    return Bearing(with_signs(bearing.frame @ rotation), power, active, steps, doubt, leak, turn)
