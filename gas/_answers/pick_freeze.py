"""Pick-freeze evaluations for Sobol' indices: points of sample A with some inputs from sample B.

With independent inputs, swapping a group changes only its own coordinates and the projections on
directions. Each member's coordinates are therefore computed once for A and B and then patched, so
the cost per group does not grow with the number of inputs. With correlated inputs, the other inputs
are drawn conditionally, as in Kucherenko, Tarantola and Annoni (2012). Of a discrete input
only the level is then kept, so its latent score is drawn again within that level.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from gas._base.algebra.serial import precision
from gas._base.sampling import substream
from gas._base.threads import thread_map
from gas._fitting.ensemble.coordinates import Coordinates
from gas._fitting.polynomial.least_squares import orthonormaliser
from gas._fitting.predictor import PredictorRecord, evaluate_predictor

_GIBBS_SWEEPS = 8  # each leaves r² of the dependence of two scores with correlation r
_MAX_VALUES = 2**22  # that are held in memory at a time


class PickFreezeSample:
    """Independent standard points `a` and `b` (n, d), with predictions `at_a` and `at_b` (k, n)."""

    def __init__(self, predictor: PredictorRecord, a: np.ndarray, b: np.ndarray, seed: int) -> None:
        self._rng = np.random.default_rng(substream(seed, "levels"))
        self.predictor = predictor
        self.inputs = predictor.subspace.inputs
        self._start = a.T
        self._step = (b - a).T
        self.a, self.b = pair = predictor.points(a), predictor.points(b)
        self.at_a, self.at_b = (evaluate_predictor(predictor, points) for points in pair)
        self._located = functools.cache(lambda coordinates: [*map(coordinates, pair)])

    def _swapped(
        self, groups: Sequence[np.ndarray], rows: slice, coordinates: Coordinates
    ) -> np.ndarray:
        """The `coordinates` (q, groups × rows) of `a`, with each group in turn taken from `b`."""
        columns = np.concatenate(groups)
        sizes = [len(group) for group in groups]
        group_of = np.repeat(np.arange(len(groups)), sizes)
        starts = np.cumsum([0, *sizes[:-1]])
        u_a, u_b = self._located(coordinates)
        c = len(coordinates.columns)
        u = np.repeat(u_a[:, None, rows], len(groups), axis=1)
        swapped, column = np.nonzero(coordinates.columns[:, None] == columns)
        u[swapped, group_of[column]] = u_b[swapped, rows]
        # The projections on directions change linearly.
        steps = self.b.z[columns, rows] - self.a.z[columns, rows]
        moves = coordinates.directions[columns].T[:, :, None] * steps
        u[c:] += np.add.reduceat(moves, starts, axis=1) / coordinates.scale[c:, None]
        return u.reshape(len(u), -1)

    def _independent(self, groups: Sequence[np.ndarray]) -> np.ndarray:
        """Predict (groups, k, n) at `a`, with each group of inputs in turn taken from `b`."""
        k, n = self.at_a.shape
        chunk = min(self.predictor.chunk_points, max(_MAX_VALUES // k // 4, 16))
        out = np.empty((len(groups), k, n))
        count = max(chunk // n, 1)

        def fill(start: tuple[int, int]) -> None:
            some = slice(start[0], start[0] + count)
            rows = slice(start[1], start[1] + chunk)
            for ensemble in self.predictor.ensembles:
                values = ensemble.at(functools.partial(self._swapped, groups[some], rows))
                values = values.reshape(len(ensemble.outputs), len(groups[some]), -1)
                out[some, ensemble.outputs, rows] = values.swapaxes(0, 1)

        thread_map(fill, [(g, i) for g in range(0, len(groups), count) for i in range(0, n, chunk)])
        return out

    def _redraw_scores(self, z: np.ndarray, columns: np.ndarray, moves: np.ndarray) -> None:
        """Draw the scores of discrete `columns` of `z` (d, n) again, given their levels.

        Each column of `moves` (d, c) raises one of those scores by 1, and changes no other score
        that is kept. This is Gibbs sampling, of which one sweep is exact for one input.
        """
        root = self.inputs.correlation_root
        assert root is not None
        for _ in range(_GIBBS_SWEEPS if len(columns) > 1 else 1):
            for j, move in zip(columns.tolist(), moves.T, strict=True):
                levels = self.inputs.discrete[j]
                square = (move**2).sum()
                scores, along = np.array([root[j], move]) @ z
                numbers = levels.nearest(levels.value(scores, False))
                u = self._rng.random(len(z.T))
                new = levels.scores_within(numbers, scores - along / square, square**-0.5, u)
                z += np.outer(move, new - scores)

    def _correlated(self, group: np.ndarray, inverse_root: np.ndarray) -> np.ndarray:
        """Predict (2, k, n) for the first-order index of a group, and for its total index."""
        root = self.inputs.correlation_root
        correlation = self.inputs.correlation
        assert root is not None and correlation is not None
        latent = np.array([j for j in self.inputs.discrete if np.count_nonzero(correlation[j]) > 1])
        inside = np.isin(latent, group)
        values = []
        # A group's columns of the correlation's root span all moves that its inputs depend on. Its
        # columns of the inverse span the moves that leave the other inputs unchanged.
        for span, kept in ((root, latent[inside]), (inverse_root, latent[~inside])):
            basis = np.linalg.qr(span[:, group]).Q
            z = self._start + basis @ (basis.T @ self._step)
            if len(kept):
                along = basis @ (basis.T @ inverse_root[:, kept])
                self._redraw_scores(
                    z, kept, along if span is root else inverse_root[:, kept] - along
                )
            values.append(evaluate_predictor(self.predictor, self.predictor.points(z.T)))
        return np.array(values)

    def values(self, groups: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield predictions (some groups, k, n) for first-order indices and for total indices.

        For the first, a group's inputs come from `b`, and the other inputs are drawn given those.
        For the second, the other inputs come from `a`, and the group's are drawn given those.
        Without correlation the two are the same.
        """
        count = max(_MAX_VALUES // self.at_a.size, 1)
        root = self.inputs.correlation_root
        inverse = None if root is None else precision(orthonormaliser(root))
        for start in range(0, len(groups), count):
            some = groups[start : start + count]
            if inverse is not None:
                first, total = np.stack([self._correlated(g, inverse) for g in some], axis=1)
            else:
                first = total = self._independent(some)
            yield first, total
