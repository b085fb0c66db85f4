"""An analysis for a model that someone else runs: ask for points, and tell their values.

`Study` checks the user's arguments, and leaves planning and storage to a `Campaign`.
"""

import functools
import os
from typing import Any

import numpy as np

from gas._base.checks import flag, real_array, reordered
from gas._base.errors import Message, ModelError, Option, warn
from gas._base.files import checked_path
from gas._base.records import unwrap, wrap
from gas._base.sampling import draw_seed
from gas._inputs.labels import outputs_by_name
from gas._model.model import Model
from gas._runs.markers import is_stated
from gas._storage.database import is_vacant
from gas._study.campaign import Campaign, id_list
from gas._study.result import Analysis
from gas._study.settings import Settings


class Study:
    """`analyze` in steps, for a model that runs outside Python. Its whole state is in one file.

    The file is the one that ``analyze(checkpoint=path)`` keeps, and the result is the same for
    the same `rng`. Any number of processes may use it at once.

    Parameters
    ----------
    path : str or path
        A study to reopen or, with `inputs`, one to create if the file is missing or empty.
    inputs : int, sequence or mapping, optional
        As for `Model`. With `space`, `correlation` and `outputs`, they must be those of an
        existing file.
    budget, dim, rng, aim, runs : optional
        As for `analyze`. They must be those of an existing file, or be left out. The budget times
        the number of inputs may be at most 2²⁹.
    predictor : bool
        Whether `result` has a predictor. One that is missing from the file is fitted and stored.
    **model_options
        `space`, `correlation`, `outputs`, `noisy`, `on_failure` and `failure_values`. The last two
        default to the file's settings, but may differ from them. Options on how to call a function
        have no effect.

    Raises
    ------
    FileNotFoundError
        If there is no file, and no `inputs`.
    ValueError
        If the file is not a study, is damaged, or was made with other settings. It is not changed.
        Damage to results alone is no error here: those runs are outstanding again.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = Study(f"{folder}/runs.study", 3, budget=500, rng=0)
    ...     while not study.done:
    ...         ids, x = study.ask()
    ...         study.tell(ids, x[:, 0] + x[:, 1])
    ...     study.result().subspace.dim
    1
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        inputs: Any = None,
        *,
        budget: int | None = None,
        dim: int | None = None,
        rng: Any = None,
        predictor: bool = True,
        aim: Any = None,
        runs: Any = None,
        **model_options: Any,
    ) -> None:
        path = checked_path(path)
        predictor = flag("predictor", predictor)
        asked = Settings(budget, dim, rng, aim, runs)
        # A `Model` of a placeholder function, which is never run, checks the inputs and options.
        if inputs is not None:
            model = unwrap(Model(np.sum, inputs, **model_options))
            campaign = Campaign.start(path, model, asked)
        elif is_vacant(path):
            way_out = "to start a study there, give its inputs"
            if path.exists():
                raise ValueError(f"'{path}' is empty; {way_out}")
            raise FileNotFoundError(f"there is no study at '{path}'; {way_out}")
        else:
            campaign = Campaign(path)
            stored = campaign.plan.inputs
            options: dict[str, Any] = {"space": stored.space, "correlation": stored.correlation}
            options |= {"outputs": campaign.plan.outputs} | model_options
            marginals = dict(zip(stored.names, stored.marginals, strict=True))
            model = unwrap(Model(np.sum, marginals, **options))
            campaign.resume(model, asked, draw_seed(rng))
        campaign.predictor = predictor
        self._campaign = campaign
        self._store = campaign.store
        self._record = campaign  # what `unwrap` returns
        self._on_failure = model_options.get("on_failure", self._store.settings["on_failure"])
        campaign.drop_failures = self._on_failure == "drop"
        if len(self._store.known) == self._store.given:  # no round has been planned
            campaign.advance()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the d inputs, in the order of the columns that `ask` gives."""
        return self._campaign.plan.inputs.names

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names of the k outputs, or None if none were declared."""
        return self._campaign.plan.outputs

    @property
    def done(self) -> bool:
        """Whether every run has been told, so that `result` can be called."""
        return not self._campaign.advance()

    def ask(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the outstanding runs. Asking again gives the same runs until they are told.

        More runs follow once all of these are told, until the study is `done`.

        Returns
        -------
        ids : ndarray (n,) of int
            Ascending. Ids count from 0 through the whole study; discrete inputs leave gaps.
        x : ndarray (n, d)
            The points in the user's units, with a word as its position. n is 0 when the study is
            done.
        """
        while self._campaign.advance():
            # There may be none after all, if another process has just told the last runs.
            if blocks := list(self._campaign.outstanding()):
                ids, x = zip(*blocks, strict=True)
                return np.concatenate(ids), np.concatenate(x)
        return np.zeros(0, np.int64), np.zeros((0, len(self.names)))

    def tell(self, ids: Any, y: Any) -> None:
        """Record the values of some runs, in any order. Telling a value again does no harm.

        The last values finish the study. After that is recorded, the predictor is fitted.

        Parameters
        ----------
        ids : array (n,) of int, or one id
        y : array (n,), or (n, k) with `outputs`
            NaN, infinity or a failure marker in a row marks a failed run.

        Raises
        ------
        ValueError
            If an id is unknown or already has another value. Nothing is recorded.
        ModelError
            If runs failed under ``on_failure="raise"``, or so many were dropped that the analysis
            cannot go on. Those runs are then outstanding, and the other values are recorded.
        """
        ids, y = self._checked_arrays(ids, y)
        with self._store.transaction(write=True) as db:
            ids, y = self._new_results(ids, y)
            refused = np.isnan(y[:, 0]) & (self._on_failure == "raise")
            self._store.add_results(db, ids[~refused], y[~refused])
        if refused.any():
            problem = (
                f"{refused.sum():,} of {len(ids):,} runs failed ({id_list(ids[refused])}), for "
                f"example at {self._campaign.describe(ids[refused][0])}. The other values were "
                "recorded, and these runs are still outstanding: run them again or, to go on "
                "without them, tell them with "
            )
            dropping = Option("on_failure", "drop", python="Study(path, on_failure='drop')")
            raise ModelError(Message(problem, dropping))
        if self._campaign.advance() or not len(ids) or not self._campaign.predictor:
            return
        try:
            if self._store.has_result():  # if the runs allow none, `result` says why
                self._campaign.conclusion()
        except MemoryError:
            problem = "the study is finished, but memory ran out for its predictor; read it with "
            warn(Message(problem, Option("no_predictor", python="Study(path, predictor=False)")))

    def _new_results(self, ids: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct `ids` that have no result yet, with their rows of `y`.

        Refuses unknown ids and conflicting values. Needs a transaction.
        """
        store = self._store
        valid = (ids >= 0) & (ids < len(store.known)) & (ids == np.floor(ids))
        valid[valid] = store.is_run[ids[valid].astype(np.int64)]
        if not valid.all():
            raise ValueError(
                f"unknown {id_list(ids[~valid])}: the study has given out the ids 0 to "
                f"{len(store.known) - 1}. Nothing was recorded"
            )
        ids = ids.astype(np.int64)
        distinct, first_rows, inverse = np.unique(ids, return_index=True, return_inverse=True)
        # Each row must agree with the stored result, or else with the first row of the same id.
        earlier = np.where(store.known[ids, None], store.values[ids], y[first_rows][inverse])
        conflicts = ((earlier != y) & ~(np.isnan(earlier) & np.isnan(y))).any(axis=1)
        if conflicts.any():
            row = conflicts.argmax()
            raise ValueError(
                f"a second, different value for {id_list(np.unique(ids[conflicts]))}: id "
                f"{ids[row]} has {earlier[row].squeeze().tolist()}, and was now told "
                f"{y[row].squeeze().tolist()}. Nothing was recorded"
            )
        new = ~store.known[distinct]
        return distinct[new], y[first_rows[new]]

    def _checked_arrays(self, ids: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return `ids` (n,) as floats, and `y` (n, k) with a whole row of NaN for a failed run."""
        if np.asarray(ids).dtype == bool:
            raise TypeError("ids must be the whole numbers that ask gave, not a boolean mask")
        ids = np.atleast_1d(real_array("ids", ids))
        if ids.ndim != 1:
            raise ValueError(f"ids must have shape (n,); got {ids.shape}")
        index: Any = getattr(y, "index", None)
        if reordered(index, ids.tolist()) and list(index) != list(range(len(ids))):
            raise ValueError(
                "y is labelled with these ids in another order; pass y.loc[ids], or a plain "
                "array to pair them by position. Nothing was recorded"
            )
        if self.outputs:
            y = outputs_by_name(y, self.outputs, "y")
        y = real_array("y", y)
        n = len(ids)
        k = self._store.width
        # A flat array is unambiguous for one output or for one run.
        if y.shape != (n, k) and not (y.ndim < 2 and y.size == n * k and (k == 1 or n < 2)):
            expected = f"({n}, {k})" if self.outputs else f"({n},)"
            raise ValueError(f"y must have shape {expected}, a row for each id; got {y.shape}")
        y = y.reshape(n, k)
        failed = ~np.isfinite(y) | is_stated(y, self._campaign.plan.failure_values or ())
        return ids, np.where(failed.any(axis=1, keepdims=True), np.nan, y)

    def extend(self, budget: int, *, aim: Any = None) -> None:
        """Raise the budget, whether or not the study is finished. Every run is kept and used.

        Then go on with `ask` and `tell`, or with `analyze`, its checkpoint and the new budget.

        Parameters
        ----------
        budget : int
            The new total.
        aim : optional
            A question from `gas.aim` for the new runs, of which there must be at least 30,
            counting those that a tolerance left unspent. By default the study keeps its aim. The
            answers to earlier aims stay in the result.
        """
        self._campaign.extend(budget, aim)

    def result(self) -> Analysis:
        """Return the analysis, and issue the warnings that `analyze` would give.

        Raises
        ------
        ValueError
            If the study is not `done`.
        """
        if not self.done:
            raise ValueError(
                f"the study '{self._campaign.path}' is not finished: {self._campaign.state()}. "
                "Ask for those runs and tell their values"
            )
        return wrap(self._campaign.result())

    def __repr__(self) -> str:
        return f"Study('{self._campaign.path}': {self._campaign.state()})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a study as its path, so that unpickling reopens the file."""
        options = {"on_failure": self._on_failure, "predictor": self._campaign.predictor}
        return functools.partial(Study, **options), (self._store.path,)
