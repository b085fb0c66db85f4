"""A sparse polynomial chaos in all coordinates, chosen greedily next to the terms so far."""

from dataclasses import dataclass, replace

import numpy as np

from gas._base.algebra.linear import product
from gas._fitting.ensemble.blocks import BlockInverse
from gas._fitting.polynomial.basis import polynomial_table, recurrence, term_values
from gas._fitting.polynomial.extrapolation import (
    SAFE_DEGREE,
    extrapolation_factor,
)
from gas._fitting.polynomial.least_squares import least_squares, orthonormaliser
from gas._kernels.fitting.pursuit import select_forward

_MAX_DEGREE = 24
_MAX_TERMS, _RUNS_PER_TERM = 400, 2.5  # greedy selection needs more runs than a fixed basis
_POOL = 160  # terms among which a round chooses exactly (tuned)
_PATIENCE = 20.0  # log evidence that may be lost before the search gives up (tuned)
_STEP_WEIGHT = 0.15  # times q: a step changes about 6/q of a residual's variance (tuned)
_BOX_RANGE = 4.2  # standard deviations: a uniform spans 3.5, and 50 normal points about 4.5
_MAX_ENTRIES = 2**23  # of the terms at the runs that are fitted
_TANGENT_STEP = 1e-4  # of the way past an end: for the slope there
_BLOCK = 512  # points that are predicted at a time


@dataclass(frozen=True, eq=False)
class SparseChaos:
    """Terms with `exponents` (P, q) and `coefficients` (k, P). For `halves`, see `recurrence`.

    Beyond `ends` (2, q, 1), each polynomial follows its tangent.
    """

    halves: np.ndarray
    exponents: np.ndarray
    coefficients: np.ndarray
    ends: np.ndarray

    @property
    def cost(self) -> float:
        table = self.exponents.any(axis=0).sum() * self.exponents.max()
        return 150.0 + 4.0 * table + 2.0 * len(self.exponents) + 0.06 * self.coefficients.size

    def terms(self, u: np.ndarray) -> np.ndarray:
        """The value (P, m) of each term at coordinates `u` (q, m)."""
        used = self.exponents.any(axis=0) | (np.arange(len(u)) == 0)
        u, beta = u[used], recurrence(self.halves[used], self.exponents.max())
        edge = np.clip(u, *self.ends[:, used])
        table = polynomial_table(edge, beta)
        if (far := np.flatnonzero((edge != u).any(axis=0))).size:
            inside = edge[:, far] - _TANGENT_STEP * (u - edge)[:, far]
            table[..., far] += (table[..., far] - polynomial_table(inside, beta)) / _TANGENT_STEP
        return term_values(table, self.exponents[:, used])

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The values (k, m) at coordinates `u` (q, m)."""
        blocks = np.split(u, range(_BLOCK, u.shape[1], _BLOCK), axis=1)
        return np.hstack([product(self.coefficients, self.terms(block)) for block in blocks])


def _differenced(
    rows: np.ndarray, bases: np.ndarray, q: int, transposed: bool = False
) -> np.ndarray:
    """`rows` (m, n), with each step of a sweep as its difference from its run in `bases` (n,).

    A step shares most of its base point's residual, which would otherwise count q times over. It
    changes one of q coordinates, so its difference is weighted by about √q.
    """
    steps, out = np.flatnonzero(bases >= 0), rows.copy()
    weight = max(_STEP_WEIGHT * q, 0.5) ** 0.5
    if transposed:
        out[:, steps] *= weight
        np.subtract.at(out.T, bases[steps], out[:, steps].T)
    else:
        out[:, steps] = (rows[:, steps] - rows[:, bases[steps]]) * weight
    return out


def half_ranges(u: np.ndarray) -> np.ndarray:
    """The `halves` (q,) that suit coordinates `u` (q, n)."""
    return np.where(np.ptp(u, axis=1) < _BOX_RANGE, np.abs(u).max(axis=1), 0.0)


def _costs(exponents: np.ndarray, degree: int) -> np.ndarray:
    """Minus the log prior (degree + 1, q) of each factor: how rare it is in the terms so far."""
    counts = (exponents >= np.arange(degree + 1)[:, None, None]).sum(axis=1)
    # An input is likelier to need a degree that many others need, or that is next to its own.
    shared = (counts > 0).mean(axis=1, keepdims=True)
    near = (np.roll(counts, 1, axis=0) > 0) / 4 + (np.roll(counts, 2, axis=0) > 0) / 8
    costs = np.log(len(exponents) + 1) - np.log(counts + shared + near + 1e-3)
    costs[0] = 0.0
    return costs


def _pool(
    table: np.ndarray,
    exponents: np.ndarray,
    residual: np.ndarray,
    pull: np.ndarray,
    keys: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The most promising new terms (m, q) and their costs: a known part times one more factor.

    A degree may rise by two, or odd and even functions would stall the search. `pull` (n,) is the
    `residual` as the undifferenced terms feel it.
    """
    q, degree = exponents.shape[1], min(exponents.max() + 2, _MAX_DEGREE)
    term, variable = np.nonzero(exponents)
    parts = exponents[term]
    parts[np.arange(len(term)), variable] = 0
    parts = np.vstack([exponents, parts, np.eye(q, dtype=int)])
    parts = parts[np.unique(parts @ keys, return_index=True)[1]]
    power, variable = np.nonzero(np.arange(degree)[:, None] < exponents.max(axis=0) + 2)
    factors, values = table[variable, power + 1], term_values(table, parts)
    sizes = np.outer((values**2).sum(axis=1), (factors**2).mean(axis=1)) + 1e-300
    shares = product(values * pull, factors.T) ** 2 / (sizes * (residual**2).sum())
    prices = _costs(exponents, degree)
    costs = prices[parts, np.arange(q)].sum(axis=1)[:, None] + prices[power + 1, variable]
    scores = np.where(parts[:, variable], -np.inf, len(residual) / 2 * shares - costs).ravel()
    top = np.argpartition(-scores, min(4 * _POOL, len(scores) - 1))[: 4 * _POOL]
    top = top[np.lexsort((top, -scores[top]))]
    top = top[np.isfinite(scores[top])]
    part, factor = np.divmod(top, len(factors))
    found = parts[part]
    found[np.arange(len(top)), variable[factor]] = power[factor] + 1
    first = np.sort(np.unique(found @ keys, return_index=True)[1])
    first = first[~np.isin(found[first] @ keys, exponents @ keys)][:_POOL]
    return found[first], costs.ravel()[top[first]]


def select_terms(u: np.ndarray, halves: np.ndarray, y: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """The exponents (P, q) with the most evidence, for values `y` (n,) at `u` (q, n)."""
    (q, n), table = u.shape, polynomial_table(u, recurrence(halves, _MAX_DEGREE))
    # These tell terms apart by one number.
    keys = np.random.default_rng(0).integers(2**55, size=(q,))
    exponents, basis = np.zeros((1, q), int), (bases[None] < 0) / np.sqrt((bases < 0).sum())
    residual = _differenced(y[None] - y[bases < 0].mean(), bases, q)[0]
    evidence, most = np.zeros(1), min(int(n / _RUNS_PER_TERM), _MAX_TERMS)
    while len(basis) < most and evidence[-1] > evidence.max() - _PATIENCE and residual.any():
        pull = _differenced(residual[None], bases, q, transposed=True)[0]
        found, costs = _pool(table, exponents, residual, pull, keys)
        pool = _differenced(term_values(table, found), bases, q)
        pool /= np.sqrt((pool**2).sum(axis=1, keepdims=True)) + 1e-300
        pool -= product(product(basis, pool.T).T, basis)
        steps = min(max(len(basis) // 3, 3), most - len(basis))
        chosen, gains = np.zeros(steps, np.int64), np.zeros(steps)
        pool = np.vstack([residual, pool])
        if not (
            count := select_forward(pool, np.append(0.0, costs), n - len(basis), chosen, gains)
        ):
            break
        residual, new = pool[0], pool[chosen[:count]]
        exponents = np.vstack([exponents, found[chosen[:count] - 1]])
        basis = np.vstack([basis, new / np.sqrt((new**2).sum(axis=1, keepdims=True))])
        evidence = np.append(evidence, evidence[-1] + np.cumsum(gains[:count]))
    return exponents[: evidence.argmax() + 1]


def fit_terms(
    exponents: np.ndarray,
    halves: np.ndarray,
    u: np.ndarray,
    y: np.ndarray,
    bases: np.ndarray,
    blocks: np.ndarray,
) -> tuple[SparseChaos, np.ndarray]:
    """The least-squares chaos for `y` (k, n), and each run's prediction (k, n) without its block.

    Those of the steps of sweeps mean nothing.
    """
    n = _MAX_ENTRIES // len(exponents)
    low, high = u.min(axis=1, keepdims=True), u.max(axis=1, keepdims=True)
    psi = SparseChaos(halves, exponents, y, np.array([low, high])).terms(u[:, :n])
    psi, values = (_differenced(rows, bases[:n], len(u)) for rows in (psi, y[:, :n]))
    fit = least_squares(psi, values)
    residuals = BlockInverse(fit.orthonormal, blocks, True).times(fit.residuals)
    error = (residuals[:, bases[:n] < 0] ** 2).mean(axis=1).max() + 1e-16
    degrees = exponents.max(axis=0)[:, None]
    factors = [[extrapolation_factor(max(p, 2), error)] for p in degrees.ravel().tolist()]
    ends = (high + low) / 2 + np.array([low - high, high - low]) / 2 * factors
    ends = np.where(degrees > SAFE_DEGREE, ends, [[[-np.inf]], [[np.inf]]])
    chaos = SparseChaos(halves, exponents, fit.coefficients, ends)
    return chaos, np.hstack([y[:, :n] - residuals, chaos(u[:, n:])])


def chaos_variances(
    chaos: SparseChaos, u: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of a prediction over the noise's: at runs `u` left out, and at points `new`."""
    free = replace(chaos, ends=chaos.ends + np.array([[[-np.inf]], [[np.inf]]]))
    psi = free.terms(u[:, : _MAX_ENTRIES // len(chaos.exponents)])
    white = orthonormaliser(product(psi, psi.T))
    own, other = ((product(white, rows) ** 2).sum(axis=0) for rows in (psi, free.terms(new)))
    return 1 / np.maximum(1 - own, 1e-6), 1 + other
