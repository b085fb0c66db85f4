"""Rotating a frame until the quotients along its inactive axes vanish.

Even for a ridge function the eigenvectors of C are biased. But if the frame is off by a small
angle, each inactive quotient is that angle times the slope along the active axes, so a sweep in
the frame measures its own error.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from gas._base.algebra.frames import MAX_ACTIVE, eigenpairs, with_signs
from gas._base.algebra.linear import gram, orthonormal, product, thin_svd
from gas._base.algebra.reflections import turning
from gas._subspace.quotients import tally_values
from gas._subspace.sweep import Layout

FIRST_SHRINK = 0.25
EXACT = 1e-9  # an angle, or a ratio of slopes, that is as good as zero
_LOST = 0.15  # a first inactive share this large may mean that the frame is far off
_QUIET = 1e-4  # below this inactive share there is no noise to pool away
_PROBE_SHRINK = 0.05
_NOISE_SHARE = 0.1  # of a shortened axis's mean squared quotient


@dataclass(frozen=True, eq=False)
class FrameEstimate:
    """A frame, and what the sweeps so far say about it."""

    frame: np.ndarray  # (d, d), or a short frame
    power: np.ndarray  # (d,): each axis's pooled mean squared quotient, less short steps' noise
    active: int  # how many axes stand out from the rest
    shrink: np.ndarray  # (d,): the share of the full step that the next sweep should take
    tilt_power: float  # the expected power that the frame's error puts on the inactive axes
    first_power: float  # the total power at the start
    inactive_share: float = np.inf  # of `first_power`, in the last sweep
    rotation_z_score: float = np.inf  # the last rotation in standard errors; NaN if nothing changed
    passes: int = 0  # the sweeps that have been pooled
    # Whether the last active axis kept its power under short steps, and so is no other's tilt.
    irreducible: bool = False

    @classmethod
    def start(
        cls, frame: np.ndarray, power: np.ndarray, active: int, columns: float, shrink: float
    ) -> Self:
        """Begin from the eigenpairs of a mean over `columns` vectors of quotients."""
        steps = np.where(np.arange(len(frame)) < active, shrink, 1.0)
        tilt_power = power[active:].sum() * active / columns
        return cls(frame, power, active, steps, tilt_power, power.sum())

    @property
    def angle(self) -> float:
        """The expected error of the active axes, as a root mean square weighted by power."""
        total = self.power[: self.active].sum()
        return float(np.sqrt(self.tilt_power / total)) if total > 0 else np.inf

    @property
    def exact(self) -> bool:
        """Whether the model depends on the active axes alone, and they have been found."""
        return self.inactive_share < 1e-6 and self.angle < 1e3 * EXACT

    @property
    def finished(self) -> bool:
        """Whether the frame is right to rounding, or there is nothing to turn."""
        sharp = self.inactive_share < EXACT**2 or (
            self.inactive_share < EXACT and self.angle < EXACT
        )
        return (sharp and self.irreducible) or self.active == len(self.frame)


def _weighted_quotients(
    layout: Layout, values: np.ndarray, scales: np.ndarray | None
) -> np.ndarray:
    """The quotients (d, columns) of a sweep with m2 = 1, weighted to have mean product Ĉ."""
    if np.isnan(values[: len(layout.x)]).all():
        return np.zeros((layout.inputs.d, 0))
    found = tally_values(layout, values, scales).columns()
    assert found is not None
    if layout.rule.box:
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
    # A tilted axis can pass for two. That does no harm, and fades as it is mended.
    steep = np.flatnonzero(falls >= np.clip(falls.max(), np.log(5), np.log(10)))
    return least + int(steep[-1]) if len(steep) else least


class _Tilt(NamedTuple):
    """The regression of a sweep's inactive quotients on its active ones, as powers."""

    explained: float  # by a tilt of the frame
    noise: float  # what chance alone would explain; NaN if there are too few columns to say
    rest: np.ndarray  # (inactive axes,): what no tilt explains


def _measure_tilt(q: np.ndarray, active: int) -> _Tilt:
    _, singular, right = thin_svd(q[:active])
    right = right[singular > 1e-12 * singular[0]]
    fitted = product(q[active:], right.T)
    squares = (q[active:] - product(fitted, right)) ** 2
    leverage, columns = (right**2).sum(axis=0), q.shape[1]
    weighted = float(product(squares.sum(axis=0), leverage / np.maximum(1 - leverage, 0.05)))
    noise = max(weighted, squares.sum() * max(len(right), 1) / columns)
    return _Tilt((fitted**2).sum(), noise if columns > len(right) else np.nan, squares.sum(axis=1))


def _next_shrink(
    before: FrameEstimate, power: np.ndarray, active: int, tilt: _Tilt, share: float, stalled: bool
) -> np.ndarray:
    """The shortest steps that neither magnify noise nor slip between jumps."""
    shrink = np.ones(len(power))
    swinging = (
        tilt.explained > 9 * tilt.noise
        and share > max(0.7 * before.inactive_share, _LOST / 10)
        and before.shrink[-1] == 1
    )
    if swinging or (before.passes == 0 and share > _LOST):
        # Long steps cannot follow a fast oscillation, or a steep rise into a corner. If it was
        # noise instead, this sweep will show no tilt and be given no weight.
        return shrink * _PROBE_SHRINK
    last, noise = before.shrink[:active], tilt.rest.mean() * before.shrink[-1] ** 2
    wanted = np.sqrt(np.maximum(noise / (_NOISE_SHARE * (power[:active] + 1e-150)), share / 4))
    # What looks like noise may be the tilt itself, so lengthen only once the passes have stalled.
    longest = 0.9 if stalled else np.where(wanted > 2 * last, last, last / 2)
    if before.shrink[-1] < 1:  # a probe's steps say nothing of what suits each axis
        longest = np.maximum(longest, FIRST_SHRINK)
    shorter = np.clip(wanted, last / 16, longest)
    shrink[:active] = np.where(last < 1, np.maximum(shorter, 1e-5), FIRST_SHRINK)
    return shrink


def spread_evenly(power: np.ndarray, count: int, d: int) -> np.ndarray:
    """The power (d,) along a short frame of `count` columns, whose other axes share the rest."""
    return np.append(power[:count], np.full(d - count, power[count:].sum() / max(d - count, 1)))


def _pooled(q: np.ndarray, diagonal: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues (d,) and `count` eigenvectors of q qᵀ with another `diagonal` (d,).

    For a short frame they are sought among its columns and those of `q`, as by Rayleigh and Ritz.
    """
    if count == len(q):
        np.fill_diagonal(matrix := gram(q), diagonal)
        return eigenpairs(matrix)
    added, span = diagonal - np.einsum("ac,ac->a", q, q), orthonormal(q[count:])
    small = np.vstack([q[:count], product(span.T, q[count:])])
    within = product(span.T * added[count:], span)
    power, vectors = eigenpairs(gram(small) + block_diag(np.diag(added[:count]), within))
    power = np.append(power, max(added[count:].sum() - np.trace(within), 0.0))
    rotation = np.vstack([vectors[:count, :count], product(span, vectors[count:, :count])])
    return spread_evenly(power, count, len(q)), rotation


def rotated(
    before: FrameEstimate, layout: Layout, values: np.ndarray, scales: np.ndarray | None, least: int
) -> FrameEstimate:
    """Update `before` from the `values` (runs, k) of a sweep in its frame.

    At least `least` axes count as active, and `scales` (k,) weigh the outputs.
    """
    q = _weighted_quotients(layout, values, scales)
    d, r, shrink, passes = len(q), before.active, before.shrink, before.passes + 1
    # Without its active quotients a column says nothing; a missing inactive one is nearly zero.
    q = np.nan_to_num(q[:, ~np.isnan(q[:r]).any(axis=0)])
    # A probe, with short steps on every axis, sees too few of a model's jumps to judge by them.
    probe = shrink[-1] < 1
    sparse_and_steep = np.count_nonzero(q) < q.size / 4 and (q**2).sum() > 6 * before.first_power
    if r == d or not q.any() or (probe and sparse_and_steep):
        longer = np.where(np.arange(d) < r, np.maximum(shrink, FIRST_SHRINK), 1.0)
        return dataclasses.replace(before, shrink=longer, rotation_z_score=np.nan, passes=passes)

    tilt, seen = _measure_tilt(q, r), np.einsum("ac,ac->a", q, q)
    floor = np.median(tilt.rest) * shrink[-1] ** 2
    cleaned = np.maximum(seen - floor * (1 / shrink**2 - 1), np.minimum(seen, before.power) / 2)
    # Short steps can miss a jump altogether, so only a full step may demote an active axis.
    unseen = (shrink < 1) & (seen < before.power / 16) & (np.arange(d) < r)
    cleaned[unseen] = before.power[unseen] / 2

    # Pool with earlier sweeps as a Kalman filter would, but trust a tilt too large to be noise.
    # Noise on the active axes flattens the regression, by as much as it inflates their power.
    signal = np.maximum(cleaned[:r] - floor, cleaned[:r] / 4).sum()
    steepen = max(seen[:r].sum() / signal, 1.0) if signal > 0 else 1.0
    explained = tilt.explained * steepen
    # With too few columns to measure the noise, take it that a pass halves the angle.
    noise = explained / 4 if np.isnan(tilt.noise) else tilt.noise * steepen
    beyond_chance = explained / (1 + 4 / np.sqrt(r * (d - r))) - noise
    prior = max(before.tilt_power, beyond_chance)
    gain = prior / (prior + noise) if prior > 0 else 0.5
    first_power = before.first_power or seen.sum()
    share = before.inactive_share if probe else seen[r:].sum() / first_power
    gain = min(max(gain, 1 - share / _QUIET), 1 - 1e-6)
    diagonal = gain * cleaned + (1 - gain) * before.power
    power, rotation = _pooled(q * np.sqrt(gain), diagonal, before.frame.shape[1])

    active, tilt_power = _standing_out(power, least, q.shape[1]), gain * noise
    stalled = share > 0.8 * before.inactive_share and beyond_chance < 0
    steps = _next_shrink(before, power, active, tilt, share, stalled)
    steps[np.flatnonzero((rotation[unseen] ** 2).sum(axis=0) > 0.5)] = 1.0
    z_score = gain * np.sqrt(explained / tilt_power) if tilt_power > 0 else np.inf
    if active > r:
        tilt_power, z_score = max(tilt_power, power[active:].sum()), np.inf
    frame = with_signs(turning(before.frame)(rotation))
    kept = min(seen[active - 1], power[active - 1]) > before.power[active - 1] / 4
    held = active <= r and shrink[:r].max() < 0.02 and kept
    irreducible = active == least == 1 or bool(held)
    return FrameEstimate(
        frame, power, active, steps, tilt_power, first_power, share, z_score, passes, irreducible
    )
