"""All members of a predictor at a few points, in one call from Python.

A call costs more than a member's arithmetic at one point, so the members' arrays are packed into
one buffer. This loop unpacks them and calls the same kernels as the members themselves do.
`gas._fitting.ensemble.packed` does the packing, and lists the arrays of each member.
"""

import math

import numpy as np

from gas._kernels.fitting import members
from gas._kernels.fitting.dense import accumulate
from gas._kernels.jit import kernel
from gas._kernels.marginals import clip

CHAOS = -1  # the kind of a sparse chaos; the kind of a process is its covariance family
MAX_LOGARITHM = 340.0  # the square of its exponential does not overflow
LOGISTIC = 2.0  # stands for the logistic function, in place of the sign of an exponential


@kernel(allocates=True)
def _matrix(buffer: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The matrix of a `buffer` at a `place`, which holds its start, rows and columns."""
    return buffer[place[0] : place[0] + place[1] * place[2]].reshape((place[1], place[2]))


@kernel(allocates=True)
def _coordinates(
    points: np.ndarray, sources: np.ndarray, directions: np.ndarray, settings: np.ndarray
) -> np.ndarray:
    """The rows of `points` at `sources`, and the projections of its last rows, standardised."""
    d, r = directions.shape
    c = len(sources)
    m = points.shape[1]
    u = np.zeros((c + r, m))
    for v in range(c):
        for j in range(m):
            u[v, j] = points[sources[v], j]
    ranges = np.intp(0), r, np.intp(0), m, np.intp(0), d if r else 0
    accumulate(directions, points[len(points) - d :], (np.True_, np.False_), u[c:], ranges, 1.0)
    members.standardize(settings, u)
    return u


@kernel()
def _add_linked(t: np.ndarray, link: np.ndarray, out: np.ndarray) -> None:
    """Add a member's share to its stack's rows of `out`, from its function's values `t` (k, m)."""
    for o in range(len(t)):
        offset, low, high, level, scale, sign, least, most, weight = link[o]
        for j in range(t.shape[1]):
            value = level + scale * clip(t[o, j] + offset, low, high)
            if sign == LOGISTIC:
                value = 1.0 / (1.0 + math.exp(-value))
            elif sign:
                value = sign * math.exp(clip(value, -np.inf, MAX_LOGARITHM))
            out[o, j] += weight * clip(value, least, most)


@kernel(allocates=True)
def add_members(
    floats: np.ndarray, integers: np.ndarray, places: np.ndarray, points: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """Add every member to its stack's rows of `out`, at `points` (3d, m): x, the scores and z.

    `floats` and `integers` are two views of the buffer, and `places` (members, arrays, 3) locates
    each member's arrays in it.
    """
    for i in range(len(places)):
        at = places[i]
        header = _matrix(integers, at[0])[0]
        link = _matrix(floats, at[1])
        kind = header[0]
        first_row = header[1]
        sources = header[2:]
        u = _coordinates(points, sources, _matrix(floats, at[2]), _matrix(floats, at[3]))
        t = np.zeros((len(link), u.shape[1]))
        if kind == CHAOS:
            used = _matrix(integers, at[4])[0]
            exponents = _matrix(integers, at[5])
            beta = _matrix(floats, at[6])
            limits = _matrix(floats, at[7])
            members.add_chaos(u, used, exponents, beta, limits, _matrix(floats, at[8]), t)
        else:
            directions = _matrix(floats, at[5])
            first = 0
            features = np.zeros((len(u) + directions.shape[1], u.shape[1]))
            members.process_features(u, _matrix(floats, at[4]), directions, features)
            for term in range(6, len(at), 2):
                runs = _matrix(floats, at[term])
                weights = _matrix(floats, at[term + 1])
                if runs.size:
                    last = first + len(runs) - 2
                    members.add_process_term(features[first:last], runs, weights, kind, t)
                    first = last
        _add_linked(t, link, out[first_row:])
