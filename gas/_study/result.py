"""`Analysis`, the result that users get, and `load`.

An `Analysis` wraps an `AnalysisRecord`. Its methods pass each question to `answers`, which works
from the predictor without running the model, and then repeat the warnings that affect the answer.
"""

import os
from typing import Any

import numpy as np

from gas._aims.calibration import asked_posterior
from gas._aims.design.answer import Design
from gas._aims.extremes import Extreme, ExtremeAim, Maximum, Minimum
from gas._answers import indices
from gas._answers.analysis_record import AnalysisRecord, answers_of, require_predictor
from gas._answers.answer import Answer, AnswerRecord
from gas._answers.answers import read_limits
from gas._answers.given import Given, GivenRecord
from gas._answers.indices import SobolIndices
from gas._answers.prediction import Predictor
from gas._answers.selection import output_positions, selected
from gas._base.checks import flag
from gas._base.curves import is_curve
from gas._base.errors import Diagnostic, warn
from gas._base.records import Wrapper, unwrap, wrap, wrapper_of
from gas._base.text import percent
from gas._calibration.posterior import Posterior
from gas._fitting.estimate import Estimate
from gas._fitting.polynomial.surrogate import Surrogate
from gas._report.report import Report
from gas._runs.runs import Runs
from gas._storage import archive, saved
from gas._subspace.subspace import Subspace

_POOR_PREDICTOR = 0.5  # an unexplained share of the variance, past which indices are unreliable
# The codes of diagnostics that cast doubt on every answer, and on answers that use the variance.
_SPOILS_ALL = ("failure_marker", "dropped_runs", "other_distribution", "unrun_levels", "few_levels")
_SPOILS_MOMENTS = ("heavy_tail", "no_mean", "rare_event")


@wrapper_of(AnalysisRecord)
class Analysis(Wrapper[AnalysisRecord]):
    """What drives a model, cheap approximations of it, and its mean. Print it for a summary.

    Attributes
    ----------
    subspace : Subspace
    surrogate : Surrogate
        The polynomial on the active directions, which can be read, drawn and exported.
    predictor : Predictor or None
        The most accurate approximation, which uses all inputs. None with ``predictor=False``, or
        from a file of format 1.
    mean : Estimate
        The mean of the output. The runs correct it, so it holds even if the predictor is poor.
    evaluations : int
        The model runs spent, never above the budget.
    runs : Runs or None
        Every run in order, as `x` (n, d) and `y`, with the `names` of the inputs and `outputs`, and
        each run's entry in `roles` and `weights`. Those of ``runs=`` that succeeded come first.
        None if that is over 2²⁴ numbers, or if the result was loaded from a file of format 1.
    diagnostics : tuple of Diagnostic
        One for each warning that came with the result.
    """

    subspace: Subspace
    surrogate: Surrogate
    mean: Estimate
    evaluations: int
    runs: Runs | None
    diagnostics: tuple[Diagnostic, ...]
    predictor: Predictor | None

    def sobol_indices(self, *, groups: Any = None, level: float = 0.95) -> SobolIndices:
        """Each input's share of the output's variance, from the predictor. No model is run.

        Noise counts in the variance, and belongs to no input. With correlated inputs, a
        first-order index includes the effect of the inputs that are correlated with this input. A
        total index counts only what no other input accounts for, so it may be the smaller.

        Parameters
        ----------
        groups : mapping from a name to input names, optional
            Inputs to be taken together. By default those of a SALib problem; ``{}`` for none.
        level : float
            The confidence level of the intervals.

        Returns
        -------
        SobolIndices

        References
        ----------
        S. Kucherenko, S. Tarantola and P. Annoni (2012). Estimation of global sensitivity indices
        for models with dependent variables. Comput. Phys. Commun. 183, 937–946.

        Examples
        --------
        >>> import gas
        >>> result = gas.analyze(lambda x: x[:, 0] + 2 * x[:, 1], 3, budget=100, rng=0)
        >>> result.sobol_indices().total.round(2)
        array([0.2, 0.8, 0. ])
        """
        predictor = require_predictor(self._record, "sobol_indices")
        if not self._record.subspace.inputs.declared:
            raise ValueError(
                "Sobol' indices need the distributions of the inputs; give them, as in "
                "analyze_samples(x, y, inputs)"
            )
        sobol = indices.sobol_indices(predictor, groups, level)
        self._repeat_warnings("indices", (*_SPOILS_MOMENTS, "constant_model", "constant_columns"))
        errors = predictor.unexplained
        error = np.median(errors) if is_curve(self._outputs) else np.max(errors)
        if error > _POOR_PREDICTOR:
            warn(f"the predictor leaves {percent(error)} unexplained, so rely on the intervals")
        return sobol

    def std(self) -> Answer:
        """The standard deviation of the output, noise included. No model is run.

        Returns
        -------
        Answer
            Its `value` is a float, or (k,) for k outputs.
        """
        return self._deliver(answers_of(self._record, "std").deviations(), _SPOILS_MOMENTS)

    def quantile(self, q: Any) -> Answer:
        """The value that the output stays at or below with probability `q`. No model is run.

        Parameters
        ----------
        q : float or array (m,)
            Between 0 and 1.

        Returns
        -------
        Answer
            Its `value` has the shape of `q`, and a last axis of k for k outputs.

        Warns
        -----
        AnalysisWarning
            If the quantile lies beyond the runs. The interval is then open on that side.
        """
        return self._deliver(answers_of(self._record, "quantile").quantiles(q))

    def probability(self, *, above: Any = None, below: Any = None, any: bool = False) -> Answer:
        """The chance that the output is strictly above a limit, below one, or between two.

        Parameters
        ----------
        above, below : float or array, optional
            With k outputs, one number for all, a last axis of k, or a mapping from some of their
            names. The answer's last axis then has only those, in the model's order.
        any : bool
            Give one chance, that any of the limits is passed. Each limit then counts on its own,
            so two for one output ask for the chance of lying outside them.

        Returns
        -------
        Answer
            Its `value` has the shape of the limits, and a last axis of k for k outputs.

        Warns
        -----
        AnalysisWarning
            If the event is too rare for the runs to check. The interval then covers every
            probability that the runs allow.
        """
        answers = answers_of(self._record, "probability")
        if flag("any", any):
            return self._deliver(answers.any_probability(read_limits(above, below, self._outputs)))
        return self._deliver(answers.probabilities(above, below))

    def minimum(self) -> Extreme:
        """The run with the least value. No model is run.

        Returns
        -------
        Extreme
            Its `value` and its inputs `x` (d,), each with a last axis of k for k outputs.

        Warns
        -----
        AnalysisWarning
            Unless runs were aimed at it, by ``aim=gas.aim.minimum()``.
        """
        return self._extreme(Minimum)

    def maximum(self) -> Extreme:
        """The run with the greatest value, as `minimum` gives that with the least."""
        return self._extreme(Maximum)

    def _extreme(self, side: type[ExtremeAim]) -> Extreme:
        found = side.found(self._record)
        self._repeat_warnings(side.kind, ())
        for doubt in unwrap(found).doubts:
            warn(doubt)
        return found

    @property
    def _outputs(self) -> tuple[str, ...] | None:
        return self._record.subspace.outputs

    def _repeat_warnings(self, what: str, codes: tuple[str, ...]) -> None:
        """Warn again of the diagnostics that affect every answer, or that have one of `codes`."""
        for diagnostic in self.diagnostics:
            if diagnostic.code in _SPOILS_ALL + codes:
                warn(f"this bears on the {what} too: {diagnostic}")

    def _deliver(self, answer: AnswerRecord, codes: tuple[str, ...] = ()) -> Answer:
        """Issue the warnings that concern `answer`, and wrap it for the user."""
        self._repeat_warnings("answer", codes)
        for doubt in answer.warning_texts:
            warn(doubt)
        return wrap(answer)

    def select(self, outputs: Any) -> "Analysis":
        """The analysis of some of the outputs. Its directions stay those of all of them.

        Parameters
        ----------
        outputs : str, or sequence of str
            A name, a pattern such as "V_*", or a list of them. One name drops the last axis.

        Returns
        -------
        Analysis
        """
        return wrap(selected(self._record, *output_positions(self._outputs, outputs)))

    def given(self, inputs: Any) -> Given:
        """The answers if some inputs had other distributions. No model is run.

        Parameters
        ----------
        inputs : mapping, array (n, d) or data frame
            From names to new marginals, as for `Model`: a pair, a distribution or a number.
            Correlations between the normal scores stay. Or equally likely points of all the
            inputs, which give no Sobol' indices. A discrete input keeps to its levels.

        Returns
        -------
        Given
            With `mean`, `std`, `quantile`, `probability` and `sobol_indices`. Print it for a
            summary.

        Warns
        -----
        AnalysisWarning
            If the new inputs lie so far from the runs that the mean is too unsure to use.

        Examples
        --------
        >>> import gas
        >>> result = gas.analyze(lambda x: x[:, 0] + 2 * x[:, 1], 3, budget=100, rng=0)
        >>> round(result.given({"x2": 1.5}).mean.value, 2)
        3.0
        """
        given = GivenRecord.of(self._record, inputs, "given")
        self._deliver(given.means())
        return wrap(given)

    def posterior(
        self,
        observed: Any = None,
        *,
        noise: Any = None,
        relative: bool = False,
        correlated: bool | None = None,
    ) -> Posterior:
        """The inputs that agree with measurements, and forecasts under them. No model is run.

        Parameters
        ----------
        observed, noise, relative, correlated : optional
            As for `gas.aim.posterior`. By default they are those that the runs were aimed at.

        Returns
        -------
        Posterior

        Warns
        -----
        AnalysisWarning
            If the runs do not settle it, or if no inputs fit within the stated noise.
        """
        found = asked_posterior(self._record, observed, noise, relative, correlated)
        for doubt in found.finding.doubts:
            warn(doubt.message)
        return wrap(found)

    def design(self) -> Design:
        """The design that the runs were aimed at, by `gas.aim.design`. No model is run.

        Returns
        -------
        Design

        Warns
        -----
        AnalysisWarning
            If it does not pass.
        """
        found = next(filter(None, (aim.design(self._record) for aim in self._record.aims)), None)
        if found is None:
            raise ValueError(
                "this result has no design (a selection leaves it behind); search for one with "
                "analyze(..., aim=gas.aim.design(...))"
            )
        for doubt in found.question.doubts(found.finding):
            warn(doubt.message)
        return wrap(found)

    def report(
        self, path: str | os.PathLike[str], *, title: str | None = None, answers: Any = ()
    ) -> None:
        """Write one HTML page with the answers, pictures, warnings, inputs, version and seed.

        It loads nothing from a network. The pictures need matplotlib.

        Parameters
        ----------
        path : str or path
        title : str, optional
        answers : sequence, optional
            Results of `probability`, `quantile`, `std`, `minimum`, `maximum`, `given` or
            `posterior`, with which the page leads after the answers to any aims. Their limits are
            drawn.
        """
        from gas.plots._page import write_page

        write_page(Report.of(self._record, answers), path, title)

    def plot(self) -> Any:
        """Draw the answers, the fit and the directions, and return the matplotlib figure."""
        from gas.plots._figure import overview

        return overview(Report(self._record))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to one file, atomically. `gas.load` reads it without the model."""
        archive.save(self._record, path)

    def __repr__(self) -> str:
        return Report(self._record).text()

    def _repr_html_(self) -> str:
        return Report(self._record).html()


def load(path: str | os.PathLike[str]) -> Analysis:
    """Read a result that `Analysis.save` wrote. It needs no model, and runs no code from the file.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Analysis

    Raises
    ------
    ValueError
        If the file is of another kind, is damaged, or comes from a newer version.
    """
    return wrap(saved.read_analysis(path))
