"""Turning a frame until the quotients along its inactive axes vanish.

Even for a ridge function the eigenvectors of C are biased. But if the frame is off by a small
angle, each inactive quotient is that angle times the slope along the active axes, so a sweep in
the frame measures its own error.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gas._base.frames import eigenpairs, with_signs
from gas._subspace.quotients import tally_values
from gas._subspace.sweep import Layout

FIRST_SHRINK = 0.25
MAX_ACTIVE = 8
EXACT = 1e-9  # an angle, or a ratio of slopes, that is as good as zero
_LOST = 0.15  # a first leak this large may mean that the frame is far off
_QUIET = 1e-4  # below this leak there is no noise to pool away
_PROBE_SHRINK = 0.05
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
    level : float
        The total power at the start.
    leak : float
        The power that the last sweep found on the inactive axes, as a share of `level`.
    turn : float
        How far the last sweep turned the frame, in standard errors; NaN if it saw no change.
    sweeps : int
        How many sweeps have been pooled.
    irreducible : bool
        Whether the last active axis has held its power under short steps. If not, it may be only
        the tilt of a stronger one.
    """

    frame: np.ndarray
    power: np.ndarray
    active: int
    shrink: np.ndarray
    doubt: float
    level: float
    leak: float = np.inf
    turn: float = np.inf
    sweeps: int = 0
    irreducible: bool = False

    @classmethod
    def start(
        cls, frame: np.ndarray, power: np.ndarray, active: int, columns: float, shrink: float
    ) -> Self:
        """Begin from the eigenpairs of a mean over `columns` vectors of quotients."""
        steps = np.where(np.arange(len(frame)) < active, shrink, 1.0)
        return cls(
            frame, power, active, steps, power[active:].sum() * active / columns, power.sum()
        )

    @property
    def angle(self) -> float:
        """The expected error of the active axes, as a root mean square weighted by power."""
        total = self.power[: self.active].sum()
        return float(np.sqrt(self.doubt / total)) if total > 0 else np.inf

    @property
    def exact(self) -> bool:
        """Whether the model depends on the active axes alone, and they have been found."""
        return self.leak < 1e-6 and self.angle < 1e3 * EXACT

    @property
    def finished(self) -> bool:
        """Whether the frame is right to rounding, or there is nothing to turn."""
        sharp = self.leak < EXACT**2 or (self.leak < EXACT and self.angle < EXACT)
        return (sharp and self.irreducible) or self.active == len(self.frame)


def _weighted_quotients(
    layout: Layout, values: np.ndarray, scales: np.ndarray | None
) -> np.ndarray:
    """The quotients (d, columns) of a sweep with m2 = 1, weighted to have mean product Ĉ."""
    if np.isnan(values[: len(layout.x)]).all():
        return np.zeros((layout.inputs.d, 0))
    found = tally_values(layout, values, scales).columns()
    assert found is not None
    if layout.inputs.box:
        # Chords near a corner are short and magnify noise.
        shortest = np.abs(layout.steps() / layout.rule.shrink[:, None]).min(axis=0)
        found *= (shortest / np.sqrt(np.mean(shortest**2)))[:, None]
    return found.reshape(len(found), -1) / np.sqrt(found.shape[1])


def _standing_out(power: np.ndarray, least: int, columns: int) -> int:
    """The count of axes before the last steep fall in `power` (d,), and at least `least`."""
    most = min(MAX_ACTIVE, columns // 2, len(power) - 1)
    if most <= least or not power[0] > 0:
        return least
    levels = np.log(power[least - 1 : most + 1] + power[0] * EXACT**2 + power[most:].mean())
    falls = levels[:-1] - levels[1:]
    # What a tilted axis leaks can pass for one more. That does no harm, and fades as it is mended.
    steep = np.flatnonzero(falls >= np.clip(falls.max(), np.log(5), np.log(10)))
    return least + int(steep[-1]) if len(steep) else least


class _Tilt(NamedTuple):
    """The regression of a sweep's inactive quotients on its active ones, as powers."""

    explained: float  # by a tilt of the frame
    noise: float  # what chance alone would explain; NaN if there are too few columns to say
    rest: np.ndarray  # (inactive axes,): what no tilt explains


def _measure_tilt(q: np.ndarray, active: int) -> _Tilt:
    _, singular, right = np.linalg.svd(q[:active], full_matrices=False)
    right = right[singular > 1e-12 * singular[0]]
    fitted = q[active:] @ right.T
    squares = (q[active:] - fitted @ right) ** 2
    leverage, columns = (right**2).sum(axis=0), q.shape[1]
    weighted = squares.sum(axis=0) @ (leverage / np.maximum(1 - leverage, 0.05))
    noise = max(weighted, squares.sum() * max(len(right), 1) / columns)
    return _Tilt((fitted**2).sum(), noise if columns > len(right) else np.nan, squares.sum(axis=1))


def _next_shrink(
    before: Bearing, power: np.ndarray, active: int, tilt: _Tilt, leak: float, stalled: bool
) -> np.ndarray:
    """The shortest steps that neither magnify noise nor slip between jumps."""
    shrink = np.ones(len(power))
    swinging = (
        tilt.explained > 9 * tilt.noise
        and leak > max(0.7 * before.leak, _LOST / 10)
        and before.shrink[-1] == 1
    )
    if swinging or (before.sweeps == 0 and leak > _LOST):
        # Long steps cannot follow a fast oscillation, or a steep rise into a corner. If it was
        # noise instead, this sweep will show no tilt and be given no weight.
        return shrink * _PROBE_SHRINK
    last, noise = before.shrink[:active], tilt.rest.mean() * before.shrink[-1] ** 2
    wanted = np.sqrt(np.maximum(noise / (_NOISE_SHARE * (power[:active] + 1e-150)), leak / 4))
    # What looks like noise may be the tilt itself, so lengthen only once the turns have stalled.
    longest = 0.9 if stalled else np.where(wanted > 2 * last, last, last / 2)
    if before.shrink[-1] < 1:  # a probe's steps say nothing of what suits each axis
        longest = np.maximum(longest, FIRST_SHRINK)
    shorter = np.clip(wanted, last / 16, longest)
    shrink[:active] = np.where(last < 1, np.maximum(shorter, 1e-5), FIRST_SHRINK)
    return shrink


def turned(
    bearing: Bearing, layout: Layout, values: np.ndarray, scales: np.ndarray | None, least: int
) -> Bearing:
    """Update `bearing` from the `values` (runs, k) of a sweep in its frame.

    At least `least` axes count as active, and `scales` (k,) weigh the outputs.
    """
    q = _weighted_quotients(layout, values, scales)
    d, r, shrink, sweeps = len(q), bearing.active, bearing.shrink, bearing.sweeps + 1
    # Without its active quotients a column says nothing; a missing inactive one is nearly zero.
    q = np.nan_to_num(q[:, ~np.isnan(q[:r]).any(axis=0)])
    # A probe, with short steps on every axis, sees too few of a model's jumps to judge by them.
    probe = shrink[-1] < 1
    sparse_and_steep = np.count_nonzero(q) < q.size / 4 and (q**2).sum() > 6 * bearing.level
    if r == d or not q.any() or (probe and sparse_and_steep):
        longer = np.where(np.arange(d) < r, np.maximum(shrink, FIRST_SHRINK), 1.0)
        return dataclasses.replace(bearing, shrink=longer, turn=np.nan, sweeps=sweeps)

    tilt, matrix = _measure_tilt(q, r), q @ q.T
    seen = np.diag(matrix).copy()
    floor = np.median(tilt.rest) * shrink[-1] ** 2
    cleaned = np.maximum(seen - floor * (1 / shrink**2 - 1), np.minimum(seen, bearing.power) / 2)
    # Short steps can miss a jump altogether, so only a full step may demote an active axis.
    unseen = (shrink < 1) & (seen < bearing.power / 16) & (np.arange(d) < r)
    cleaned[unseen] = bearing.power[unseen] / 2

    # Pool with earlier sweeps as a Kalman filter would, but trust a tilt too large to be noise.
    # Noise on the active axes flattens the regression, by as much as it inflates their power.
    signal = np.maximum(cleaned[:r] - floor, cleaned[:r] / 4).sum()
    steepen = max(seen[:r].sum() / signal, 1.0) if signal > 0 else 1.0
    explained = tilt.explained * steepen
    # With too few columns to measure the noise, take it that a turn halves the angle.
    noise = explained / 4 if np.isnan(tilt.noise) else tilt.noise * steepen
    beyond_chance = explained / (1 + 4 / np.sqrt(r * (d - r))) - noise
    prior = max(bearing.doubt, beyond_chance)
    gain = prior / (prior + noise) if prior > 0 else 0.5
    level = bearing.level or seen.sum()
    leak = bearing.leak if probe else seen[r:].sum() / level
    gain = min(max(gain, 1 - leak / _QUIET), 1 - 1e-6)
    matrix *= gain
    np.fill_diagonal(matrix, gain * cleaned + (1 - gain) * bearing.power)
    power, rotation = eigenpairs(matrix)

    active, doubt = _standing_out(power, least, q.shape[1]), gain * noise
    stalled = leak > 0.8 * bearing.leak and beyond_chance < 0
    steps = _next_shrink(bearing, power, active, tilt, leak, stalled)
    steps[(rotation[unseen] ** 2).sum(axis=0) > 0.5] = 1.0
    turn = gain * np.sqrt(explained / doubt) if doubt > 0 else np.inf
    if active > r:
        doubt, turn = max(doubt, power[active:].sum()), np.inf
    frame = with_signs(bearing.frame @ rotation)
    kept = min(seen[active - 1], power[active - 1]) > bearing.power[active - 1] / 4
    held = active <= r and shrink[:r].max() < 0.02 and kept
    irreducible = active == least == 1 or bool(held)
    return Bearing(frame, power, active, steps, doubt, level, leak, turn, sweeps, irreducible)
