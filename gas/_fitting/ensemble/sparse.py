"""A sparse polynomial chaos: a few products of orthonormal polynomials, out of very many possible.

Terms are chosen greedily, in rounds. Each round screens the neighbours of the terms so far by their
correlation with the residual, and runs exact forward selection on the best of them. A term scores
its gain in log likelihood less a cost, which is minus the log of a prior that favours the variables
and degrees already in use. The sum of the scores is the *evidence*, and the search returns the
terms up to its peak. Blatman and Sudret (2010) describe a similar adaptive scheme.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gas._base.algebra.serial import product, row_major
from gas._base.threads import thread_map
from gas._fitting.ensemble.blocks import BlockInverse
from gas._fitting.ensemble.members import Variances
from gas._fitting.ensemble.views import Candidate, Effort, View
from gas._fitting.polynomial.basis import polynomial_table, recurrence, term_values
from gas._fitting.polynomial.extrapolation import SAFE_DEGREE, extrapolation_factor
from gas._fitting.polynomial.least_squares import least_squares, orthonormaliser
from gas._kernels.fitting.members import add_chaos, trusted_table
from gas._kernels.fitting.pursuit import select_forward

_MAX_DEGREE = 24
_MAX_TERMS = 400
_RUNS_PER_TERM = 2.5  # greedy selection needs more runs than a fixed basis
_POOL = 160  # terms that pass the screening in each round (tuned)
_PATIENCE = 20.0  # the search stops this far below the peak of the log evidence (tuned)
_STEP_WEIGHT = 0.15  # times q, as a step's residual has about 6/q of a run's variance (tuned)
_BOX_RANGE = 4.2  # standard deviations: a uniform spans 3.5, and 50 normal points about 4.5
_MAX_ENTRIES = 2**23  # terms times the runs that are fitted
# With few runs, a search on three quarters of them often misses terms that all runs reveal.
_SCARCE_FOLDS = 8
_DRAFT_OPTIMISM = 4.0  # of errors at the runs on which the terms were chosen (tuned)
_UNBOUNDED = np.array([[[-np.inf]], [[np.inf]]])


@dataclass(frozen=True, eq=False)
class SparseChaos:
    """P polynomial terms for k outputs. It follows the `MemberFunction` protocol."""

    half_widths: np.ndarray  # (q,): Legendre polynomials on ± these, or Hermite where they are 0
    exponents: np.ndarray  # (P, q)
    coefficients: np.ndarray  # (k, P)
    trust_range: np.ndarray  # (2, q, 1): outside it, each polynomial is replaced by its tangent

    @property
    def cost(self) -> float:
        table = self.exponents.any(axis=0).sum() * self.exponents.max()
        return 150.0 + 4.0 * table + 2.0 * len(self.exponents) + 0.06 * self.coefficients.size

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The arguments of `add_chaos`, which leave out the coordinates that no term uses."""
        used = np.flatnonzero(self.exponents.any(axis=0))
        beta = recurrence(self.half_widths[used], self.exponents.max())
        exponents = np.array(self.exponents[:, used], np.int64, order="C")
        return (
            used,
            exponents,
            *map(row_major, (beta, self.trust_range[:, used, 0], self.coefficients)),
        )

    def terms(self, u: np.ndarray) -> np.ndarray:
        """The value (P, m) of each term at coordinates `u` (q, m)."""
        used, exponents, beta, limits, _ = self.arrays
        table = np.empty((*beta.shape, u.shape[1]))
        trusted_table(row_major(u), 0, used, beta, limits, table)
        return term_values(table, exponents)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The values (k, m) at coordinates `u` (q, m)."""
        out = np.zeros((len(self.coefficients), u.shape[1]))
        add_chaos(row_major(u), *self.arrays, out)
        return out

    def variances(self, u: np.ndarray, blocks: np.ndarray, m: int, new: np.ndarray) -> Variances:
        """With leverage h, these are 1 / (1 − h) at a single left-out run, 1 + h at a new point."""
        terms = replace(self, trust_range=self.trust_range + _UNBOUNDED).terms
        psi = terms(u[:, : _MAX_ENTRIES // len(self.exponents)])
        factor = orthonormaliser(product(psi, psi.T))
        at_runs, at_new = ((product(factor, v) ** 2).sum(0) for v in (psi[:, :m], terms(new)))
        return Variances(1 / np.maximum(1 - at_runs, 1e-6), 1 + at_new, np.inf)


def legendre_half_widths(u: np.ndarray) -> np.ndarray:
    """The `half_widths` (q,) for coordinates `u` (q, n): 0 unless a coordinate looks bounded."""
    return np.where(np.ptp(u, axis=1) < _BOX_RANGE, np.abs(u).max(axis=1), 0.0)


def _differenced(
    rows: np.ndarray, bases: np.ndarray, q: int, transposed: bool = False
) -> np.ndarray:
    """Replace each step of a sweep in `rows` (r, n) by its difference from its run in `bases` (n,).

    This is generalised least squares. A step shares most of its base point's residual, which would
    otherwise count q times. It changes one of q coordinates, so its difference is small, and gets a
    weight in proportion to √q. With `transposed`, the transpose of this linear map is applied.
    """
    steps = np.flatnonzero(bases >= 0)
    out = rows.copy()
    weight = max(_STEP_WEIGHT * q, 0.5) ** 0.5
    if transposed:
        out[:, steps] *= weight
        np.subtract.at(out.T, bases[steps], out[:, steps].T)
    else:
        out[:, steps] = (rows[:, steps] - rows[:, bases[steps]]) * weight
    return out


def _factor_costs(exponents: np.ndarray, degree: int) -> np.ndarray:
    """Minus the log prior (degree + 1, q) of each variable's degrees, given the terms so far."""
    counts = (exponents >= np.arange(degree + 1)[:, None, None]).sum(axis=1)
    # A degree is also likelier if many other variables reach it, or this variable nearly does.
    others = (counts > 0).mean(axis=1, keepdims=True)
    nearly = (np.roll(counts, 1, axis=0) > 0) / 4 + (np.roll(counts, 2, axis=0) > 0) / 8
    costs = np.log(len(exponents) + 1) - np.log(counts + others + nearly + 1e-3)
    costs[0] = 0.0
    return costs


def _screened(
    table: np.ndarray, exponents: np.ndarray, residual: np.ndarray, bases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The exponents (c, q) and costs (c,) of the most promising new terms.

    A candidate is a stem times one polynomial of a further variable. The stems are the terms so
    far, those terms without one variable, and the linear terms. A variable's degree may rise by
    two, or the search would stall on odd and even functions.
    """
    q = exponents.shape[1]
    degree = min(exponents.max() + 2, _MAX_DEGREE)
    keys = np.random.default_rng(0).integers(2**55, size=q)  # ``exponents @ keys`` hashes a term
    term, variable = np.nonzero(exponents)
    shortened = exponents[term]
    shortened[np.arange(len(term)), variable] = 0
    stems = np.vstack([exponents, shortened, np.eye(q, dtype=int)])
    stems = stems[np.unique(stems @ keys, return_index=True)[1]]
    below, variable = np.nonzero(np.arange(degree)[:, None] < exponents.max(axis=0) + 2)
    power = below + 1

    # Score all pairs at once, by the approximate share of the residual that each would explain.
    factors = table[variable, power]
    values = term_values(table, stems)
    squares = np.outer((values**2).sum(axis=1), (factors**2).mean(axis=1)) + 1e-300
    overlaps = product(values * _differenced(residual[None], bases, q, transposed=True), factors.T)
    shares = overlaps**2 / (squares * (residual**2).sum() + 1e-300)
    by_factor = _factor_costs(exponents, degree)
    costs = by_factor[stems, np.arange(q)].sum(axis=1)[:, None] + by_factor[power, variable]
    scores = np.where(stems[:, variable], -np.inf, len(residual) / 2 * shares - costs).ravel()

    # Several pairs can give the same term, so take more than are needed, and then drop repeats.
    top = np.argpartition(-scores, min(4 * _POOL, len(scores) - 1))[: 4 * _POOL]
    top = top[np.lexsort((top, -scores[top]))]
    top = top[np.isfinite(scores[top])]
    stem, factor = np.divmod(top, len(factors))
    candidates = stems[stem]
    candidates[np.arange(len(top)), variable[factor]] = power[factor]
    first = np.sort(np.unique(candidates @ keys, return_index=True)[1])
    first = first[~np.isin(candidates[first] @ keys, exponents @ keys)][:_POOL]
    return candidates[first], costs.ravel()[top[first]]


def select_terms(
    u: np.ndarray, half_widths: np.ndarray, y: np.ndarray, bases: np.ndarray
) -> np.ndarray:
    """The exponents (P, q) with the most evidence, for values `y` (n,) at `u` (q, n)."""
    q, n = u.shape
    table = polynomial_table(u, recurrence(half_widths, _MAX_DEGREE))
    # Start from the constant term. `basis` holds the chosen terms, differenced and orthonormal.
    exponents = np.zeros((1, q), int)
    basis = (bases[None] < 0) / np.sqrt((bases < 0).sum())
    residual = _differenced(y[None] - y[bases < 0].mean(), bases, q)[0]
    evidence = np.zeros(1)
    most = min(int(n / _RUNS_PER_TERM), _MAX_TERMS)
    while len(basis) < most and evidence[-1] > evidence.max() - _PATIENCE and residual.any():
        candidates, costs = _screened(table, exponents, residual, bases)
        pool = _differenced(term_values(table, candidates), bases, q)
        pool /= np.sqrt((pool**2).sum(axis=1, keepdims=True)) + 1e-300
        pool -= product(product(basis, pool.T).T, basis)
        pool = np.vstack([residual, pool])
        steps = min(max(len(basis) // 3, 3), most - len(basis))  # a round adds up to a third
        chosen = np.zeros(steps, np.int64)
        gains = np.zeros(steps)
        count = select_forward(pool, np.append(0.0, costs), n - len(basis), chosen, gains)
        if not count:
            break
        residual = pool[0]
        new = pool[chosen[:count]]
        exponents = np.vstack([exponents, candidates[chosen[:count] - 1]])
        basis = np.vstack([basis, new / np.sqrt((new**2).sum(axis=1, keepdims=True))])
        evidence = np.append(evidence, evidence[-1] + np.cumsum(gains[:count]))
    return exponents[: evidence.argmax() + 1]


def fit_terms(
    exponents: np.ndarray, half_widths: np.ndarray, u: np.ndarray, y: np.ndarray,
    bases: np.ndarray, blocks: np.ndarray,
) -> tuple[SparseChaos, np.ndarray]:  # fmt: skip
    """Fit the terms to `y` (k, n) by least squares. Also give leave-block-out predictions (k, n).

    The predictions for the steps of sweeps are meaningless, because those runs are differenced.
    """
    n = _MAX_ENTRIES // len(exponents)
    low = u.min(axis=1, keepdims=True)
    high = u.max(axis=1, keepdims=True)
    psi = SparseChaos(half_widths, exponents, y[:, :0], np.array([low, high])).terms(u[:, :n])
    fit = least_squares(*(_differenced(rows, bases[:n], len(u)) for rows in (psi, y[:, :n])))
    residuals = BlockInverse(fit.orthonormal, blocks, complement=True).times(fit.residuals)

    # The more accurate the fit, the farther beyond the runs its high degrees are trusted.
    error = (residuals[:, bases[:n] < 0] ** 2).mean(axis=1).max() + 1e-16
    degrees = exponents.max(axis=0)[:, None]
    factors = [[extrapolation_factor(max(p, 2), error)] for p in degrees.ravel().tolist()]
    trust_range = (high + low) / 2 + np.array([low - high, high - low]) / 2 * factors
    trust_range = np.where(degrees > SAFE_DEGREE, trust_range, _UNBOUNDED)
    chaos = SparseChaos(half_widths, exponents, fit.coefficients, trust_range)
    return chaos, np.hstack([y[:, :n] - residuals, chaos(u[:, n:])])


class ChaosSearch:
    """The sparse chaos of one view.

    Its `error` is optimistic, because the terms were chosen on the same runs. That is enough to
    compare views, and `validated` does better.
    """

    def __init__(self, view: View, effort: Effort) -> None:
        self.view = view
        self.effort = effort
        self.half_widths = legendre_half_widths(view.u)
        self.chaos, self.left_out = self._fitted(np.arange(min(view.u.shape[1], effort.kept)))
        rows = np.arange(len(view.runs.weights))
        self.error = view.error(self.left_out[:, rows], rows)

    def _fitted(self, rows: np.ndarray) -> tuple[SparseChaos, np.ndarray]:
        """Choose terms on some `rows`, and fit their coefficients to all runs."""
        view = self.view
        runs = self.view.runs
        bases = runs.bases[rows]
        if runs.related:  # as in a sweep, difference each row from the first of its group
            bases = np.searchsorted(runs.blocks, runs.blocks[rows])
            bases[bases == rows] = -1
        bases = np.where(bases < 0, -1, np.searchsorted(rows, bases))
        exponents = select_terms(view.u[:, rows], self.half_widths, view.target[rows], bases)
        self.effort.tick()
        return fit_terms(exponents, self.half_widths, view.u, view.t, runs.bases, runs.blocks)

    def validated(self) -> Candidate:
        """Cross-validate the chaos, choosing its terms again for each fold."""
        view = self.view
        held_out = self.left_out.copy()
        kept = self.effort.kept
        folds = view.folds(kept, kept, _SCARCE_FOLDS) if view.is_scarce else view.folds(kept, kept)
        folds = folds if view.runs.needs_folds else []
        fits = thread_map(self._fitted, [train for train, _ in folds])
        for fold, (_, by_fold) in zip(folds, fits, strict=True):
            held_out[:, fold[1]] = view.fold_predictions(fold, by_fold, self.left_out)
        if view.runs.is_draft:
            view = replace(view, optimism=view.optimism * _DRAFT_OPTIMISM)
        return view.candidate(self.chaos, held_out)
