"""A scikit-learn transformer that projects onto the directions of `gas.analyze_samples`."""

from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "gas.sklearn needs scikit-learn 1.6 or later; install the 'sklearn' extra with "
        "pip install 'global-active-subspace[sklearn]'"
    ) from error

from gas._answers.analysis_record import issue_warnings
from gas._base.checks import whole_number
from gas._base.records import wrap
from gas._base.sampling import draw_seed
from gas._runs.tables.dataset import read_dataset
from gas._runs.tables.screening import MIN_POINTS
from gas._study.tables.conclusion import analyze_dataset

__all__ = ["ActiveSubspaceTransformer"]


class ActiveSubspaceTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Standardise the features and project them onto the directions that predict the target.

    Every feature counts as an input, even one that looks like a row index. The warnings of the
    fit are issued as `gas.AnalysisWarning`.

    Parameters
    ----------
    n_components : int, optional
        The number of directions. By default cross-validation chooses it.
    random_state : int, RandomState or Generator, optional
        Seeds the cross-validation folds. None takes fresh entropy, not NumPy's global state.

    Attributes
    ----------
    components_ : ndarray (dim, d)
        Orthonormal rows, which act on ``(X - mean_) / scale_``.
    mean_, scale_ : ndarray (d,)
        Each feature's mean and standard deviation. A constant feature has scale 1.
    n_components_, n_features_in_ : int
    feature_names_in_ : ndarray (d,)
        Only if `X` had string column names.
    analysis_ : gas.Analysis
        The result, with its surrogate and held-out error. It has no predictor.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 5))
    >>> ActiveSubspaceTransformer(random_state=0).fit_transform(X, X[:, 0] * X[:, 1]).shape
    (200, 2)
    """

    def __init__(self, n_components: int | None = None, random_state: Any = None) -> None:
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Find the directions from features `X` (n, d) and numeric targets `y` (n,) or (n, k)."""
        X, y = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, multi_output=True,
            ensure_min_samples=MIN_POINTS,
        )  # fmt: skip
        names = getattr(self, "feature_names_in_", None)
        columns = X if names is None else dict(zip(names, X.T, strict=True))
        dataset = read_dataset(columns, y, None, None, guess=False, failure_values=())
        dim = self.n_components
        if dim is not None:
            dim = whole_number("n_components", dim)
            # scikit-learn's estimator checks expect "n_features=" in this message.
            if dim > dataset.free.sum():
                raise ValueError(
                    f"n_components must be at most n_features={dataset.free.sum()}, counting only "
                    f"features that vary; got {dim}"
                )
        state = self.random_state
        if isinstance(state, np.random.RandomState):
            state = state.randint(2**31 - 1)
        result = analyze_dataset(dataset, dim, draw_seed(state), predict=False)
        self.analysis_ = wrap(result)
        self.components_ = result.subspace.basis.T.copy()
        self.n_components_ = self._n_features_out = len(self.components_)
        self.mean_, scale = dataset.inputs.maps.affine.copy()
        self.scale_ = np.where(dataset.free, scale, 1.0)
        issue_warnings(result)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return the active coordinates ``(n, n_components_)`` of `X` (n, d)."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return ((X - self.mean_) / self.scale_) @ self.components_.T

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = True
        return tags
