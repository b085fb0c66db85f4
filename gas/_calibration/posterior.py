"""`Posterior`, as users get it."""

from typing import Any

import numpy as np

from gas._answers.answer import Answer, AnswerRecord
from gas._answers.answers import read_limits
from gas._base import markup
from gas._base.checks import flag, whole_number
from gas._base.errors import warn
from gas._base.records import Wrapper, wrap, wrapper_of
from gas._base.text import table
from gas._calibration.posterior_record import PosteriorRecord
from gas._calibration.summary import posterior_rows
from gas._fitting.estimate import Estimate
from gas._subspace.subspace import Subspace

_MOST_NUMBERS = 2**27  # in a sample


def _delivered(answer: AnswerRecord) -> Answer:
    if any(answer.unchecked):
        warn("that is too far in the posterior's tail for its draws, so trust only the interval")
    return wrap(answer)


@wrapper_of(PosteriorRecord)
class Posterior(Wrapper[PosteriorRecord]):
    """The inputs that agree with measurements, and forecasts under them. Print it for a summary.

    The forecasts take the arguments of the methods of `Analysis`, and give results of the same
    shapes. They are of the model's outputs, without the noise of a measurement.

    Attributes
    ----------
    mean : Estimate
        The mean of each output.
    best : ndarray (d,)
        The draw that fits the measurements best.
    noise : float, ndarray or dict
        The standard deviation of one measurement, with a key for each key of `observed`. It is as
        stated, or else its posterior median.
    subspace : Subspace
        The directions that the measurements inform: those of the misfit, within the posterior.
    """

    mean: Estimate
    best: np.ndarray
    noise: Any
    subspace: Subspace

    def sample(self, n: int, *, rng: Any = None) -> np.ndarray:
        """Draw inputs from the posterior. Beyond the 4,000 or more that are kept, draws repeat.

        Parameters
        ----------
        n : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray (n, d)
        """
        x = self._record.x
        n = whole_number("n", n, 1, _MOST_NUMBERS // x.shape[1])
        return x[np.resize(np.random.default_rng(rng).permutation(len(x)), n)]

    def std(self) -> Answer:
        """The standard deviation of the output."""
        return _delivered(self._record.forecasts.deviations())

    def quantile(self, q: Any) -> Answer:
        """The value that the output stays at or below with probability `q`."""
        return _delivered(self._record.forecasts.quantiles(q))

    def probability(self, *, above: Any = None, below: Any = None, any: bool = False) -> Answer:
        """The chance that the output is strictly above a limit, below one, or between two."""
        forecasts = self._record.forecasts
        if flag("any", any):
            limits = read_limits(above, below, self._record.result.subspace.outputs)
            return _delivered(forecasts.any_probability(limits))
        return _delivered(forecasts.probabilities(above, below))

    def sobol_indices(self, *, groups: Any = None, level: float = 0.95) -> None:
        """Raise `ValueError`: as for joint points, there are no Sobol' indices."""
        raise ValueError(
            "Sobol' indices need a distribution for each input, and a posterior ties them "
            "together; its subspace has the directions that the measurements inform"
        )

    def plot(self) -> Any:
        """Draw the fit, the inputs and their strongest pairs, and return the matplotlib figure."""
        from gas.plots._figure import posterior_figure

        return posterior_figure(self._record)

    def __repr__(self) -> str:
        (_, heading), *rows = posterior_rows(self._record)
        warnings = [f"Warning: {doubt}" for doubt in self._record.finding.doubts]
        return "\n".join([f"Posterior {heading}", table(rows), *warnings])

    def _repr_html_(self) -> str:
        (_, heading), *rows = posterior_rows(self._record)
        warnings = markup.warnings([*map(str, self._record.finding.doubts)])
        return markup.block(warnings + markup.table(rows, f"Posterior {heading}"))
