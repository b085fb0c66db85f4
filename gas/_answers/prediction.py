"""`Predictor`: predictions and their intervals at the user's own points."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gas._base.checks import confidence
from gas._base.errors import warn
from gas._base.records import Wrapper, unwrap, wrap, wrapper_of
from gas._base.text import each_or_range, percent
from gas._base.values import per_output
from gas._fitting.predictor import (
    UNLIKELY_SCORE,
    PredictorRecord,
    conformal_half_widths,
    evaluate_predictor,
    thinned_predictor,
    widened_half_widths,
)
from gas._fitting.quadrature import (
    power_of_two,
)
from gas._inputs.points import Points, user_points
from gas._kernels.marginals import MAX_SCORE
from gas._model.model import Model
from gas._subspace.estimators import global_active_subspace
from gas._subspace.subspace import Subspace, SubspaceRecord

_FEW_POINTS = 16  # up to this many, the calls from Python cost more than the arithmetic
_BASE_POINTS = (32, 4096)  # the range for `Predictor.subspace`
# Its sweeps hold at most so many points, and so many numbers.
_SWEPT_POINTS = 2**18
_SWEPT_NUMBERS = 2**24


@wrapper_of(PredictorRecord)
class Predictor(Wrapper[PredictorRecord]):
    """The most accurate approximation of the model from its runs. Call it on points ``(n, d)``.

    It is a weighted mean of a Gaussian process, sparse polynomials and a ridge polynomial.

    Attributes
    ----------
    unexplained : float, or ndarray (k,) for k outputs
        E[(predictor − f)²] / Var f, from held-out runs. Noise in the model counts towards it.
    """

    unexplained: Any

    def __call__(self, x: Any) -> np.ndarray:
        """Predict at points `x` (n, d) in the user's units, giving (n,) or (n, k)."""
        return predict_rows(self._record, x, None)

    def interval(self, x: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """A prediction interval for a new run at each point, wider where less is known.

        Far from all runs it is wide however exact the fit looks, since no run has checked it there.

        Parameters
        ----------
        x : array (n, d)
        level : float
            The share of runs that should fall inside, over the distribution of the inputs. At a
            single point the share may differ.

        Returns
        -------
        low, high : ndarray (n,), or (n, k) for k outputs
        """
        level = confidence(level)

        def bounds(points: Points) -> np.ndarray:
            values = evaluate_predictor(self._record, points)
            half = conformal_half_widths(self._record, points, values, level)
            half = widened_half_widths(self._record, points, values, level, half)
            out = np.array([values - half, values + half])
            for ensemble in self._record.ensembles:
                out[:, ensemble.outputs] = np.clip(out[:, ensemble.outputs], *ensemble.limits)
            return out

        both = _at_user_points(self._record, x, None, bounds, 2)
        low, high = (per_output(end.T, np.ndim(self.unexplained)) for end in both)
        return low, high

    @functools.cached_property
    def subspace(self) -> Subspace:
        """The paper's B and Γ of the predictor, from up to 4,096 base points and no model run."""
        return wrap(_swept_subspace(thinned_predictor(self._record)[0]))

    def __repr__(self) -> str:
        errors = each_or_range(self.unexplained, percent)
        return f"Predictor that leaves {errors} of the variance unexplained"


def _swept_subspace(predictor: PredictorRecord) -> SubspaceRecord:
    """The subspace that the paper's method finds with the predictor in place of the model."""
    inputs = predictor.subspace.inputs
    outputs = predictor.subspace.outputs

    def predict(x: np.ndarray) -> np.ndarray:
        return evaluate_predictor(predictor, user_points(inputs, x)).T

    marginals = dict(zip(inputs.names, inputs.marginals, strict=True))
    options: dict[str, Any] = {"space": inputs.space, "correlation": inputs.correlation}
    model = Model(predict, marginals, outputs=outputs, progress=False, **options)
    points = min(_SWEPT_POINTS, _SWEPT_NUMBERS / max(inputs.d, 8 * len(outputs or ())))
    m1 = power_of_two(np.clip(points / inputs.d, *_BASE_POINTS))
    return replace(unwrap(global_active_subspace(model, m1=m1, rng=0)), evaluations=0)


def _at_user_points(
    predictor: PredictorRecord, x: Any, lines: np.ndarray | None,
    compute: Callable[[Points], np.ndarray], count: int,
) -> np.ndarray:  # fmt: skip
    """Check the user's points, and `compute` (count, k, n) there in chunks. Warn of far points."""
    inputs = predictor.subspace.inputs
    farthest = 0.0
    coordinates = predictor.ensembles[0].intervals.process.coordinates
    x = inputs.checked(x, lines)
    out = np.empty((count, np.size(predictor.unexplained), len(x)))
    for rows, z in inputs.standard_chunks(x, out.shape[1]):
        points = user_points(inputs, x[rows], z)
        out[..., rows] = compute(points)
        if not inputs.standard.bounded and max(z.max(), -z.min()) > UNLIKELY_SCORE:
            unlikely = points.part(np.abs(z).max(axis=1) > UNLIKELY_SCORE)
            farthest = max(farthest, np.abs(coordinates(unlikely)).max())
    if farthest > max(MAX_SCORE, 2 * coordinates.extent):
        warn(
            f"a point lies {farthest:.3g} standard deviations out, far beyond the runs, so its "
            "prediction is extrapolated; check its units"
        )
    return out


def predict_rows(predictor: PredictorRecord, x: Any, lines: np.ndarray | None) -> np.ndarray:
    """Call `predictor`. Messages name the `lines` of a file, if given, in place of rows."""
    inputs = predictor.subspace.inputs
    outputs = predictor.subspace.outputs
    is_array = type(x) is np.ndarray and x.dtype == float and x.shape[-1:] == (inputs.d,)
    if is_array and x.ndim < 3 and x.size <= _FEW_POINTS * inputs.d and predictor.packed:
        x = x.reshape(-1, inputs.d)
        low, high = predictor.usual_ranges
        if ((low <= x) & (x <= high)).all():  # so that there is nothing to refuse or warn of
            x = inputs.checked(x) if inputs.discrete else x
            points = Points(x.T, x.T, x.T)
            if predictor.packed.needs_scores:
                points = user_points(inputs, x)
            return per_output(predictor.packed(points).T, outputs)
    values = _at_user_points(predictor, x, lines, lambda p: evaluate_predictor(predictor, p), 1)[0]
    return per_output(values.T, outputs)
