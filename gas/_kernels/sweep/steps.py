"""The steps t of a sweep, for one block of base points.

There are four kinds.

- Shifted, in the normal space: t = Φ⁻¹((Φ(uᵀz) + shift) mod 1) − uᵀz along an axis u. This is the
  paper's shifted Sobol' sequence, as in its Algorithm 2.
- Shifted, in the box: the same, with the uniform distribution on the chord that the box cuts from
  the line through z.
- Independent: t = v − z for an independent draw v, as in the paper's definition of C.
- Fixed: t = h, for the gradient method.
"""

from typing import NamedTuple

import numpy as np

from gas._kernels.jit import BY_LINE, FUSE, glue, kernel
from gas._kernels.marginals import clip
from gas._kernels.normal import central_quantile, far_quantile, is_far, ndtr, ndtri
from gas._kernels.sobol import scrambled_column

# A shifted quantile can be exactly 0, which is at infinity or on a face of the box. So it is kept
# this far from 0.
_MARGIN = 2.0**-32


class Rule(NamedTuple):
    """How to step along each of A axes, m2 times. A line is one (axis, repeat) pair."""

    box: bool
    axes: np.ndarray  # (A, d), or (0, d) for the identity frame
    shifts: np.ndarray  # (A, m2)
    shrink: np.ndarray  # (A,): the share of the shifted step to take
    h: float  # if positive, a fixed step instead
    seeds: np.ndarray  # (A·m2,) uint64 for independent steps, or else (0,)
    directions: np.ndarray  # (A, bits) uint64: the Sobol' direction numbers of their draws


@kernel(FUSE)
def _project(axis: np.ndarray, z: np.ndarray, start: int, out: np.ndarray) -> None:
    """Fill `out` (n,) with uᵀz for u = `axis`. Adding 8 inputs at a time saves passes over it."""
    d = len(axis)
    n = len(out)
    for j in range(n):
        out[j] = 0.0
    for c in range(0, d - 7, 8):
        for j in range(n):
            at = np.uint64(start + j)
            total = out[j]
            for i in range(8):
                total += axis[c + i] * z[c + i, at]
            out[j] = total
    for c in range(d - d % 8, d):
        weight = axis[c]
        for j in range(n):
            out[j] += weight * z[c, np.uint64(start + j)]


@kernel()
def _chord(
    axis: np.ndarray, z: np.ndarray, start: int, back: np.ndarray, ahead: np.ndarray
) -> None:
    """Find the range [back, ahead] of t in which each z + t·axis stays in the unit box."""
    back.fill(-np.inf)
    ahead.fill(np.inf)
    for c in range(len(axis)):
        if abs(axis[c]) < 1e-100:
            continue
        row = z[c, start:]
        inverse = 1.0 / axis[c]
        near, far = (0.0, 1.0) if inverse > 0 else (1.0, 0.0)
        for j in range(len(back)):
            low = (near - row[j]) * inverse
            high = (far - row[j]) * inverse
            back[j] = low if low > back[j] else back[j]
            ahead[j] = high if high < ahead[j] else ahead[j]


@kernel()
def _box_steps(
    rule: Rule, a: int, z: np.ndarray, start: int, work: np.ndarray, t: np.ndarray
) -> None:
    """Fill `t` (m2, n) with shifted steps along axis `a`, which wrap around within the chord."""
    back = work[0]
    ahead = work[1]
    shrink = rule.shrink[a]
    if len(rule.axes):
        _chord(rule.axes[a], z, start, back, ahead)
    else:
        row = z[a, start:]
        for j in range(len(back)):
            back[j], ahead[j] = -row[j], 1.0 - row[j]
    for k in range(len(t)):
        shift = rule.shifts[a, k]
        for j in range(len(back)):
            length = ahead[j] - back[j]
            step = shift * length if shift * length < ahead[j] else (shift - 1.0) * length
            t[k, j] = shrink * clip(step, back[j] + _MARGIN * length, ahead[j])


@kernel(inline=True)
def _shifted(quantile: float, shift: float) -> float:
    p = quantile + shift
    return p - 1.0 if p >= 1.0 else p


@kernel()
def _shifted_steps(
    position: np.ndarray, quantile: np.ndarray, shift: float, shrink: float, out: np.ndarray
) -> None:
    """Fill `out` (n,) with one shifted normal step from each `position`, whose Φ is `quantile`."""
    far = False
    for j in range(len(out)):
        p = _shifted(quantile[j], shift)
        out[j] = shrink * (central_quantile(p) - position[j])
        far |= is_far(p)
    for j in range(len(out) if far else 0):
        p = _shifted(quantile[j], shift)
        if is_far(p):
            out[j] = shrink * (far_quantile(clip(p, _MARGIN, 1.0 - _MARGIN)) - position[j])


@glue()
def _normal_steps(
    rule: Rule, a: int, z: np.ndarray, start: int, work: np.ndarray, t: np.ndarray
) -> None:
    """Fill `t` (m2, n) with shifted steps along axis `a` of the normal space."""
    position = work[0]
    quantile = work[1]
    if len(rule.axes):
        _project(rule.axes[a], z, start, position)
    else:
        position = z[a, start : start + t.shape[1]]
    ndtr(position, quantile)
    for k in range(len(t)):
        _shifted_steps(position, quantile, rule.shifts[a, k], rule.shrink[a], t[k])


@kernel()
def _fixed_steps(h: float, box: bool, z: np.ndarray, t: np.ndarray) -> None:
    """Fill `t` (n,) with h, or with −h where that step would leave the box."""
    for j in range(len(t)):
        t[j] = -h if box and z[j] + h >= 1.0 else h


@kernel()
def _independent_steps(
    rule: Rule, a: int, z: np.ndarray, start: int, work: np.ndarray, t: np.ndarray
) -> None:
    """Fill `t` (m2, n) with steps to independent draws of input `a`."""
    row = z[a, start:]
    for k in range(len(t)):
        target = work[0]
        scrambled_column(rule.directions[a], rule.seeds[a * len(t) + k], start, target)
        if not rule.box:
            target = work[1]
            ndtri(work[0], target)
        for j in range(len(target)):
            t[k, j] = target[j] - row[j]


@glue(allocates=True, small=BY_LINE)
def steps(rule: Rule, z: np.ndarray, start: int, t: np.ndarray) -> None:
    """Fill `t` (A·m2, n) with the steps from base points ``z[:, start:start + n]``."""
    count, m2 = rule.shifts.shape
    work = np.empty((2, t.shape[1]))
    for a in range(count):
        lines = t[a * m2 : (a + 1) * m2]
        if rule.h > 0.0:
            _fixed_steps(rule.h, rule.box, z[a, start:], lines[0])
        elif len(rule.seeds):
            _independent_steps(rule, a, z, start, work, lines)
        elif rule.box:
            _box_steps(rule, a, z, start, work, lines)
        else:
            _normal_steps(rule, a, z, start, work, lines)
