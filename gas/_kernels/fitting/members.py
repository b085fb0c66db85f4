"""The members of the predictor at new points: their coordinates, polynomials and processes.

Points are columns. A point's value has the same bits whichever other points come with it.
"""

import math

import numpy as np

from gas._kernels.fitting.covariance import correlations
from gas._kernels.fitting.dense import accumulate
from gas._kernels.fitting.polynomials import BLOCK, products, univariate
from gas._kernels.jit import ALWAYS, FUSE, REORDER, glue, kernel
from gas._kernels.marginals import clip
from gas._kernels.normal import expm1

# The forms of a coordinate, as files hold them.
RAW, LOGARITHM, SCORE, JUMP, CONSTANT, WORD = range(6)
_TANGENT_STEP = 1e-4  # of the finite difference for a tangent, relative to the distance outside
_MAX_WARP = 30.0  # of the exponent in a warp, so that no square overflows
# About this many covariances are computed at a time, so that they stay in the processor's cache.
_COVARIANCES = 2**16
# `accumulate` works on this many rows at once, so a block of points is a multiple of it.
_TILE_ROWS = 6


@kernel()
def standardize(settings: np.ndarray, u: np.ndarray) -> None:
    """Transform the rows of `u` (q, m) by their `settings` (4, q): form, floor, centre and scale.

    Below its floor, a logarithm is replaced by its tangent. A constant is its floor, and a word is
    1 where its input is at that position.
    """
    for v in range(len(u)):
        form = settings[0, v]
        floor = settings[1, v]
        centre = settings[2, v]
        scale = settings[3, v]
        for j in range(u.shape[1] if form == LOGARITHM else 0):
            floored = u[v, j] if u[v, j] > floor else floor
            u[v, j] = math.log(floored) + (u[v, j] - floored) / floored
        for j in range(u.shape[1]):
            value = 1.0 * (u[v, j] == floor) if form == WORD else u[v, j]
            value = floor if form == CONSTANT else (value - centre) / scale
            u[v, j] = math.copysign(1.0, value) if form == JUMP else value


@kernel(FUSE, allocates=True)
def trusted_table(
    u: np.ndarray, start: int, used: np.ndarray, beta: np.ndarray, limits: np.ndarray,
    table: np.ndarray,
) -> None:  # fmt: skip
    """Fill a `univariate` table for the `used` rows of `u`, with tangents beyond the `limits`."""
    count, size, m = table.shape
    edge = np.empty((count, m))
    inside = np.empty((count, m))
    is_far = False
    for v in range(count):
        for j in range(m):
            value = u[used[v], np.uint64(start + j)]
            edge[v, j] = clipped = clip(value, limits[0, v], limits[1, v])
            inside[v, j] = clipped - _TANGENT_STEP * (value - clipped)
            is_far |= clipped != value
    univariate(edge, np.intp(0), beta, table)
    if is_far:
        behind = np.empty((count, size, m))
        univariate(inside, np.intp(0), beta, behind)
        for v in range(count):
            for p in range(size):
                for j in range(m):
                    table[v, p, j] += (table[v, p, j] - behind[v, p, j]) / _TANGENT_STEP


@kernel(FUSE)
def _add_terms(
    table: np.ndarray, exponents: np.ndarray, coefficients: np.ndarray, term: np.ndarray,
    start: int, out: np.ndarray,
) -> None:  # fmt: skip
    """Add each term of a `table`, times its `coefficients` (k, P), to a block of `out` (k, m)."""
    for i in range(len(exponents)):
        # The positions of the term's last four variables, in order. Any others are counted.
        a = 0
        b = 0
        c = 0
        d = 0
        count = 0
        for v in range(len(table)):
            if exponents[i, v]:
                a = b
                b = c
                c = d
                d = v
                count = count + 1
        if table.shape[2] == 1:  # the same arithmetic, without the set-up of vectorised loops
            value = 1.0
            for v in range(len(table)):
                value *= table[v, exponents[i, v], 0]
            for o in range(len(out)):
                out[o, start] += coefficients[o, i] * value
        elif 0 < count <= 4 and len(out) == 1:  # most terms: one pass, with degree 0 as padding
            p = exponents[i, a] * (count > 3)
            q = exponents[i, b] * (count > 2)
            r = exponents[i, c] * (count > 1)
            s = exponents[i, d]
            weight = coefficients[0, i]
            for j in range(table.shape[2]):
                value = table[a, p, j] * table[b, q, j] * table[c, r, j] * table[d, s, j]
                out[0, np.uint64(start + j)] += weight * value
        else:
            products(table, exponents[i : i + 1], np.intp(0), term)
            for o in range(len(out)):
                weight = coefficients[o, i]
                for j in range(table.shape[2]):
                    out[o, np.uint64(start + j)] += weight * term[0, j]


@glue(allocates=True, small=ALWAYS)
def add_chaos(
    u: np.ndarray, used: np.ndarray, exponents: np.ndarray, beta: np.ndarray, limits: np.ndarray,
    coefficients: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Add to `out` (k, m) a sparse chaos in the `used` rows of `u` (q, m)."""
    for start in range(0, u.shape[1], BLOCK):
        m = min(BLOCK, u.shape[1] - start)
        table = np.empty((len(used), beta.shape[1], m))
        trusted_table(u, start, used, beta, limits, table)
        _add_terms(table, exponents, coefficients, np.empty((1, m)), start, out)


@kernel(FUSE)
def process_features(
    u: np.ndarray, warps_and_scales: np.ndarray, directions: np.ndarray, out: np.ndarray
) -> None:
    """Turn the zeros `out` (q + r, m) into `u` (q, m), warped and scaled, and its projections."""
    q, m = u.shape
    for v in range(q):
        warp = warps_and_scales[0, v]
        scale = warps_and_scales[1, v]
        for j in range(m):
            out[v, j] = expm1(clip(warp * u[v, j], -10 * _MAX_WARP, _MAX_WARP)) / warp
        for r in range(directions.shape[1]):
            weight = directions[v, r]
            for j in range(m):
                out[q + r, j] += weight * out[v, j]
        for j in range(m):
            out[v, j] *= scale


@kernel()
def distance_factor(features: np.ndarray, start: int, out: np.ndarray) -> None:
    """Fill `out` (f + 2, m) with −2a, |a|² and 1, for columns a of `features` from `start` on.

    Its transpose times the rows b, 1 and |b|² of other features gives their squared distances.
    """
    f = len(features)
    m = out.shape[1]
    for j in range(m):
        out[f, j] = 0.0
        out[f + 1, j] = 1.0
    for v in range(f):
        for j in range(m):
            value = features[v, np.uint64(start + j)]
            out[v, j] = -2.0 * value
            out[f, j] += value * value


@kernel(REORDER)
def _add_weighted(values: np.ndarray, weights: np.ndarray, start: int, out: np.ndarray) -> None:
    """Add `weights` (k, n) times each row of `values` (m, n) to a block of `out`, and clear it."""
    for j in range(len(values)):
        for o in range(len(out)):
            total = 0.0
            for i in range(values.shape[1]):
                total += weights[o, i] * values[j, i]
            out[o, start + j] += total
        for i in range(values.shape[1]):
            values[j, i] = 0.0


@glue(allocates=True, small=ALWAYS)
def add_process_term(
    features: np.ndarray, runs: np.ndarray, weights: np.ndarray, family: int, out: np.ndarray
) -> None:
    """Add to `out` (k, m) the `weights` (k, n) times the correlations of n runs with m points.

    `features` (f, m) are those of the points, and `runs` (f + 2, n) is as `distance_factor` needs.
    """
    depth, n = runs.shape
    m = features.shape[1]
    size = min(max(_COVARIANCES // (n * _TILE_ROWS), 1) * _TILE_ROWS, m)
    buffer = np.zeros((size, n))
    for start in range(0, m, max(size, 1)):
        count = min(size, m - start)
        factor = np.empty((depth, count))
        block = buffer[:count]
        distance_factor(features, start, factor)
        ranges = np.intp(0), count, np.intp(0), n, np.intp(0), depth
        accumulate(factor, runs, (np.True_, np.False_), block, ranges, 1.0)
        correlations(block.ravel(), family)
        _add_weighted(block, weights, start, out)
