"""Refinement: rotating a frame until the difference quotients along its inactive axes vanish.

This goes beyond the paper. Even for a ridge function, the eigenvectors of its matrix C are biased.
But if a frame is tilted from the true subspace by a small angle, each inactive quotient is about
that angle times the slope along the active axes. So a sweep in the frame measures the frame's
error, as the regression of the inactive quotients on the active ones.

One pass, `rotated`, works as follows.

1. The sweep takes short steps along the active axes, so that those quotients are nearly slopes.
2. Its Ĉ is averaged with the earlier sweeps' estimate, which is diagonal in the current frame. The
   weight of the new sweep is a Kalman gain, from the frame's expected error and the sweep's noise.
3. The eigenvectors of that average give the next frame, and its eigenvalues the next step lengths.

The "power" of an axis is its mean squared quotient, which is a diagonal entry of Ĉ. The thresholds
below are empirical, and ``make accuracy`` shows the effect of changing one.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from gas._base.algebra.frames import MAX_ACTIVE, eigenpairs, with_signs
from gas._base.algebra.linear import gram
from gas._base.algebra.reflections import frame_map
from gas._subspace.quotients import tally_values
from gas._subspace.sweep import Layout

# What counts as zero.
_NEGLIGIBLE = 1e-9  # an angle, or a ratio of slopes
_NEARLY_EXACT = 1e-6  # an angle, or an inactive share
_RANK_TOLERANCE = 1e-12  # a singular value, relative to the largest

# Step lengths, as shares of the full step.
FIRST_SHRINK = 0.25  # along an axis that has just become active
_RESCUE_SHRINK = 0.05  # along every axis, when the frame seems far off
_MIN_SHRINK = 1e-5
_MAX_SHRINK = 0.9
_MAX_SHORTENING = 16  # the factor by which a step may shorten in one pass
_NOISE_SHARE = 0.1  # of an active axis's power, that the noise of short steps may make up

# Judging the inactive share.
_FAR_OFF_SHARE = 0.15  # above this after the first pass, the frame may be far off
_NOISELESS_SHARE = 1e-4  # below this there is little noise to average, so the gain tends to 1
_OSCILLATING_RATIO = 0.7  # to the last pass's share; above it, rotating has not helped
_STALLED_RATIO = 0.8  # likewise, when no tilt is detected

# Judging a tilt.
_CLEAR_TILT = 3  # standard errors
_CHANCE_MARGIN = 4  # times 1 / √(angles fitted): the relative excess that chance may explain
_LEVERAGE_MARGIN = 0.05  # by which a leverage is kept below 1
_MAX_GAIN = 1 - 1e-6  # so that axes which one sweep finds flat keep their order

# Judging the powers, by the factor between two of them.
_STEEP_FALL = (5, 10)  # between neighbouring axes: the least that can count, and one that must
_MISSED_JUMP_FALL = 16  # between passes: short steps have probably missed a jump
_TILT_FALL = 4  # between passes, under very short steps: the axis was only another's tilt
_VERY_SHORT = 0.02  # the share of the full step that is very short
_JUMP_RISE = 6  # in the total, which a few short steps across jumps can cause
_JUMP_DENSITY = 0.25  # the share of non-zero quotients below which jumps are suspected


@dataclass(frozen=True, eq=False)
class FrameEstimate:
    """A frame, and what the sweeps so far say about it."""

    frame: np.ndarray  # (d, d), or a short frame
    power: np.ndarray  # (d,): averaged over the sweeps, without the noise that short steps add
    active: int  # how many leading axes have much more power than the rest
    shrink: np.ndarray  # (d,): the share of the full step that the next sweep should take
    tilt_power: float  # the expected power that the frame's error puts on the inactive axes
    first_power: float  # the total power at the start
    inactive_share: float = np.inf  # the last sweep's inactive power, over `first_power`
    rotation_z_score: float = np.inf  # the last rotation in standard errors; NaN if nothing changed
    passes: int = 0  # the sweeps so far
    # Whether the last active axis is known to be real, and not an effect of another axis's tilt.
    irreducible: bool = False

    @classmethod
    def start(
        cls, frame: np.ndarray, power: np.ndarray, active: int, columns: float, shrink: float
    ) -> Self:
        """Begin from the eigenpairs of a Ĉ whose B has this many `columns`."""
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
        return self.inactive_share < _NEARLY_EXACT and self.angle < _NEARLY_EXACT

    @property
    def finished(self) -> bool:
        """Whether the frame is right to within rounding, or every axis is active."""
        flat = self.inactive_share < _NEGLIGIBLE**2
        aligned = self.inactive_share < _NEGLIGIBLE and self.angle < _NEGLIGIBLE
        return ((flat or aligned) and self.irreducible) or self.active == len(self.frame)

    @property
    def rescuing(self) -> bool:
        """Whether the next sweep takes short steps along the inactive axes too."""
        return self.shrink[-1] < 1


def _weighted_b(layout: Layout, values: np.ndarray, scales: np.ndarray | None) -> np.ndarray:
    """Return B (d, columns) of a sweep with m2 = 1, so that Ĉ = BBᵀ. NaN marks a failed run."""
    if np.isnan(values[: len(layout.x)]).all():
        return np.zeros((layout.inputs.d, 0))
    quotients = tally_values(layout, values, scales).columns()
    assert quotients is not None
    if layout.rule.box:
        # Near a corner the steps are short and magnify noise, so such base points weigh less.
        shortest = np.abs(layout.steps() / layout.rule.shrink[:, None]).min(axis=0)
        quotients *= (shortest / np.sqrt(np.mean(shortest**2)))[:, None]
    return quotients.reshape(len(quotients), -1) / np.sqrt(quotients.shape[1])


def _count_active(power: np.ndarray, least: int, columns: int) -> int:
    """Count the axes before the last steep fall in `power` (d,), and at least `least`."""
    most = min(MAX_ACTIVE, columns // 2, len(power) - 1)
    if most <= least or not power[0] > 0:
        return least
    levels = np.log(power[least - 1 : most + 1] + power[0] * _NEGLIGIBLE**2 + power[most:].mean())
    falls = levels[:-1] - levels[1:]
    # One tilted axis can look like two. That is harmless, and ends once the tilt is corrected.
    steep = np.flatnonzero(falls >= np.clip(falls.max(), *np.log(_STEEP_FALL)))
    return least + int(steep[-1]) if len(steep) else least


class _Tilt(NamedTuple):
    """The regression of a sweep's inactive quotients on its active ones, as powers."""

    explained: float  # by a tilt of the frame
    noise: float  # what chance alone would explain; NaN if there are too few columns to say
    residual: np.ndarray  # (inactive axes,): what no tilt explains


def _measure_tilt(b: np.ndarray, active: int) -> _Tilt:
    """Regress the inactive rows of `b` (d, columns) on its first `active` rows."""
    _, singular, basis = np.linalg.svd(b[:active], full_matrices=False)
    basis = basis[singular > _RANK_TOLERANCE * singular[0]]
    coefficients = b[active:] @ basis.T
    squares = (b[active:] - coefficients @ basis) ** 2
    leverage = (basis**2).sum(axis=0)
    columns = b.shape[1]
    # The coefficients' total variance: the larger of a heteroscedasticity-consistent estimate (HC2)
    # and the one for equal variances.
    weights = leverage / np.maximum(1 - leverage, _LEVERAGE_MARGIN)
    robust = float(squares.sum(axis=0) @ weights)
    noise = max(robust, squares.sum() * max(len(basis), 1) / columns)
    explained = (coefficients**2).sum()
    return _Tilt(explained, noise if columns > len(basis) else np.nan, squares.sum(axis=1))


def _next_shrink(
    before: FrameEstimate, power: np.ndarray, active: int, tilt: _Tilt, share: float, stalled: bool
) -> np.ndarray:
    """Choose the shortest steps (d,) that neither magnify noise nor miss a model's jumps.

    `share` is the new inactive share.
    """
    shrink = np.ones(len(power))
    oscillating = (
        tilt.explained > _CLEAR_TILT**2 * tilt.noise
        and share > max(_OSCILLATING_RATIO * before.inactive_share, _FAR_OFF_SHARE / 10)
        and not before.rescuing
    )
    if oscillating or (before.passes == 0 and share > _FAR_OFF_SHARE):
        # Long steps cannot follow a fast wave, or a steep rise into a corner. If noise was the
        # cause instead, the rescue sweep will show no tilt and get no weight.
        return shrink * _RESCUE_SHRINK
    last = before.shrink[:active]
    # Noise adds a power of noise / shrink². And to cross the jumps that the inactive steps cross, a
    # step must be about as long as the frame's angle, which is about √share.
    noise = tilt.residual.mean() * before.shrink[-1] ** 2
    wanted = np.sqrt(np.maximum(noise / (_NOISE_SHARE * (power[:active] + 1e-150)), share / 4))
    # What looks like noise may be the tilt itself, so lengthen only once the passes have stalled.
    longest = _MAX_SHRINK if stalled else np.where(wanted > 2 * last, last, last / 2)
    if before.rescuing:  # those steps were not chosen to suit each axis
        longest = np.maximum(longest, FIRST_SHRINK)
    chosen = np.maximum(np.clip(wanted, last / _MAX_SHORTENING, longest), _MIN_SHRINK)
    shrink[:active] = np.where(last < 1, chosen, FIRST_SHRINK)
    return shrink


def spread_evenly(power: np.ndarray, count: int, d: int) -> np.ndarray:
    """Return powers (d,) that keep the first `count` of `power`, and share the rest equally."""
    return np.append(power[:count], np.full(d - count, power[count:].sum() / max(d - count, 1)))


def _pooled(b: np.ndarray, diagonal: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues (d,) and `count` eigenvectors of b bᵀ with its `diagonal` replaced.

    If `count` < d, no d × d matrix is formed: the Rayleigh-Ritz method seeks the eigenvectors in
    the span of the first `count` axes and the columns of `b`.
    """
    if count == len(b):
        matrix = gram(b)
        np.fill_diagonal(matrix, diagonal)
        return eigenpairs(matrix)
    added = diagonal - np.einsum("ac,ac->a", b, b)
    span = np.linalg.qr(b[count:]).Q
    b_in_span = np.vstack([b[:count], span.T @ b[count:]])
    added_in_span = (span.T * added[count:]) @ span
    power, vectors = eigenpairs(gram(b_in_span) + block_diag(np.diag(added[:count]), added_in_span))
    power = np.append(power, max(added[count:].sum() - np.trace(added_in_span), 0.0))
    rotation = np.vstack([vectors[:count, :count], span @ vectors[count:, :count]])
    return spread_evenly(power, count, len(b)), rotation


def rotated(
    before: FrameEstimate, layout: Layout, values: np.ndarray, scales: np.ndarray | None, least: int
) -> FrameEstimate:
    """Update `before` from the `values` (runs, k) of a sweep in its frame.

    At least `least` axes count as active, and `scales` (k,) weigh the outputs.
    """
    b = _weighted_b(layout, values, scales)
    d = len(b)
    r = before.active
    shrink = before.shrink
    passes = before.passes + 1
    is_active = np.arange(d) < r
    # A column without its active quotients is useless. A missing inactive quotient is nearly zero.
    b = np.nan_to_num(b[:, ~np.isnan(b[:r]).any(axis=0)])
    measured = np.einsum("ac,ac->a", b, b)
    # A rescue sweep crosses too few of a model's jumps to be trusted.
    sparse = np.count_nonzero(b) < _JUMP_DENSITY * b.size
    few_jumps = before.rescuing and sparse and measured.sum() > _JUMP_RISE * before.first_power
    if r == d or not b.any() or few_jumps:
        longer = np.where(is_active, np.maximum(shrink, FIRST_SHRINK), 1.0)
        return dataclasses.replace(before, shrink=longer, rotation_z_score=np.nan, passes=passes)

    # Subtract the extra noise of short steps, but keep at least half the power.
    tilt = _measure_tilt(b, r)
    step_noise = np.median(tilt.residual) * shrink[-1] ** 2  # the power of noise at a full step
    denoised = measured - step_noise * (1 / shrink**2 - 1)
    denoised = np.maximum(denoised, np.minimum(measured, before.power) / 2)
    # Short steps can miss a jump altogether, so only a full step may make an active axis inactive.
    missed = is_active & (shrink < 1) & (measured < before.power / _MISSED_JUMP_FALL)
    denoised[missed] = before.power[missed] / 2

    # Noise in the active quotients attenuates the regression by as much as it inflates their power.
    signal = np.maximum(denoised[:r] - step_noise, denoised[:r] / 4).sum()
    attenuation = max(measured[:r].sum() / signal, 1.0) if signal > 0 else 1.0
    explained = tilt.explained * attenuation
    # With too few columns to measure the noise, assume that a pass halves the angle.
    noise = explained / 4 if np.isnan(tilt.noise) else tilt.noise * attenuation

    # The Kalman gain. A tilt too large to be noise shows that the expected error was too small.
    beyond_chance = explained / (1 + _CHANCE_MARGIN / np.sqrt(r * (d - r))) - noise
    prior = max(before.tilt_power, beyond_chance)
    gain = prior / (prior + noise) if prior > 0 else 0.5
    first_power = before.first_power or measured.sum()
    share = before.inactive_share if before.rescuing else measured[r:].sum() / first_power
    gain = min(max(gain, 1 - share / _NOISELESS_SHARE), _MAX_GAIN)
    diagonal = gain * denoised + (1 - gain) * before.power
    power, rotation = _pooled(b * np.sqrt(gain), diagonal, before.frame.shape[1])
    frame = with_signs(frame_map(before.frame)(rotation))

    active = _count_active(power, least, b.shape[1])
    stalled = share > _STALLED_RATIO * before.inactive_share and beyond_chance < 0
    steps = _next_shrink(before, power, active, tilt, share, stalled)
    # A new axis that lies mostly along axes with missed jumps takes the full step.
    steps[np.flatnonzero((rotation[missed] ** 2).sum(axis=0) > 0.5)] = 1.0
    tilt_power = gain * noise
    z_score = gain * np.sqrt(explained / tilt_power) if tilt_power > 0 else np.inf
    if active > r:  # the tilt of a newly active axis has not been measured
        tilt_power = max(tilt_power, power[active:].sum())
        z_score = np.inf
    last = active - 1
    kept_power = min(measured[last], power[last]) > before.power[last] / _TILT_FALL
    confirmed = active <= r and shrink[:r].max() < _VERY_SHORT and kept_power
    irreducible = active == least == 1 or bool(confirmed)
    return FrameEstimate(
        frame, power, active, steps, tilt_power, first_power, share, z_score, passes, irreducible
    )
