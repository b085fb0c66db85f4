"""`Model`: the user's function together with the distribution of its inputs.

The class checks its options and keeps them in a `Simulator`, which is what the package passes
around. The folder ``execution`` runs the function.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gas._base.checks import MAX_OUTPUTS, flag, one_of, unique_names, whole_number
from gas._base.records import unwrap
from gas._base.sampling import draw_seed, substream
from gas._base.text import listed, plural
from gas._base.values import per_output
from gas._inputs.parsing import parse_inputs
from gas._model.execution.calls import Caller
from gas._model.execution.evaluation import Evaluator, Simulator
from gas._model.execution.layout import needs_row_major
from gas._model.program.program import Program, bound_program
from gas._runs.markers import checked_failure_values

MAX_SWEPT_OUTPUTS = 1_000  # for the paper's separate steps, which do not compress the outputs
MAX_WORKERS = 1024
MAX_NUMBERS = 2**29  # in one array of points: 4 GB


class Model:
    """A function, and the probability distribution of its inputs.

    Parameters
    ----------
    func : callable or Program
        Maps points ``(n, d)`` to values ``(n,)`` or ``(n, 1)``. The function may overwrite the
        array, which may be column-major: call `numpy.ascontiguousarray` before handing its
        memory to C code.
    inputs : int, sequence or mapping
        That many standard normals; or ``(low, high)`` pairs, continuous or discrete SciPy
        distributions, lists of choices and fixed numbers, in order or by name; or a SALib problem.
        Unnamed inputs are x1, x2, ... At most 10,000. Choices are words, or three or more numbers.
        They are equally likely, or a mapping gives their chances. `func` gets a word as its
        position, from 0.
    vectorized : bool
        If False, `func` maps one point ``(d,)`` to a number. If it is also compiled by Numba, it
        is called inside the parallel kernels. Any other function is called from the caller's
        thread only.
    space : {"auto", "normal", "uniform"}
        The standard space: independent standard normals, or the unit box. "auto" takes the box
        when the inputs are independent, and each is uniform, evenly discrete or of two levels.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run `func`. It is never shut down.
    batch_size : int, optional
        The most points in one call, one task on the executor, or one write to a checkpoint.
    on_failure : {"raise", "drop"}
        Whether a run that raises, or gives NaN or infinity, is a `ModelError` or is left out
        with an `AnalysisWarning`.
    progress : bool, optional
        Show a progress bar. By default one appears on a terminal or in a notebook after two
        seconds.
    correlation : array (d, d) or mapping, optional
        The correlation of the inputs' normal scores: a Gaussian copula. A mapping such as
        ``{("a", "b", "c"): 0.5}`` gives that value to every pair in a key, and 0 to other pairs.
    outputs : int or sequence of str, optional
        The count or names of k outputs, at most 100,000. `func` then returns ``(n, k)``, and
        results have that last axis. `analyze` fits a curve or field by its principal components.
    workers : int, optional
        Run `func` in this many processes that `gas` starts and ends, in place of an `executor`. A
        run that ends its process is a failed run, and does not affect other runs.
    timeout : float, optional
        The seconds after which a run is killed, with its child processes, and has failed. It needs
        `workers`, which is then 1 by default. A `Program` needs none, and may use an `executor`.
    noisy : bool, optional
        Whether two runs at one point can differ. If so, a point may be run again, and the residuals
        of a fit are taken for noise. By default `analyze` repeats a point to find out, but only if
        every input is discrete and the budget exceeds the number of points.
    failure_values : sequence of float, optional
        Values that mark a failed run, as NaN does. ``[]`` says that there are none. By default they
        are ±999..., ±1e20 and beyond, and −1 among positive, continuous values, if they stand apart
        from the other values.

    Examples
    --------
    >>> model = Model(lambda x: x[:, 0] * x[:, 1], {"width": (1, 2), "height": (3, 5)})
    >>> model([[1.5, 4.0]])
    array([6.])
    """

    def __init__(
        self,
        func: Callable[..., Any],
        inputs: Any,
        *,
        vectorized: bool = True,
        space: str = "auto",
        executor: Any = None,
        batch_size: int | None = None,
        on_failure: str = "raise",
        progress: bool | None = None,
        correlation: Any = None,
        outputs: int | Sequence[str] | None = None,
        workers: int | None = None,
        timeout: float | None = None,
        noisy: bool | None = None,
        failure_values: Any = None,
    ) -> None:
        if not callable(func):
            raise TypeError(f"func must be callable; got {func!r}")
        can_submit = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
        if executor is not None and not can_submit:
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask Client; got {executor!r}"
            )
        if progress is not None and not isinstance(progress, bool):
            raise TypeError(f"progress must be True, False or None; got {progress!r}")
        batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
        self._inputs = parse_inputs(inputs, space, correlation)
        timeout = _checked_timeout(timeout)
        if isinstance(func, Program):  # it takes one point, and enforces the timeout itself
            if func.outputs and parse_outputs(outputs) not in (None, func.outputs):
                raise ValueError("the Program names its outputs in read; leave out outputs")
            outputs = func.outputs or outputs
            func = bound_program(func, self._inputs, timeout)
            vectorized = False
            timeout = None
        workers = _checked_workers(workers, timeout, executor)
        drop_failures = one_of("on_failure", on_failure, ("raise", "drop")) == "drop"
        vectorized = flag("vectorized", vectorized)
        noisy = None if noisy is None else flag("noisy", noisy)
        caller = Caller(
            func,
            vectorized,
            parse_outputs(outputs),
            drop_failures,
            needs_row_major(func),
            failure_values=checked_failure_values(failure_values),
        )
        self._simulator = Simulator(
            caller, self._inputs, executor, batch_size, progress, workers, timeout, noisy
        )

    @property
    def _record(self) -> Simulator:
        """What `unwrap` returns."""
        return self._simulator

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the d inputs, in order."""
        return self._inputs.names

    @property
    def n_inputs(self) -> int:
        """The number of inputs, d."""
        return self._inputs.d

    @property
    def space(self) -> str:
        """The standard space: "normal" or "uniform"."""
        return self._inputs.space

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names of the k outputs, or None if none were declared."""
        return self._simulator.caller.outputs

    def to_standard(self, x: Any) -> np.ndarray:
        """Map points `x` (n, d) in the user's units to standard points (n, d)."""
        return self._inputs.to_standard(x)

    def from_standard(self, z: Any) -> np.ndarray:
        """Map standard points `z` (n, d) to points (n, d) in the user's units."""
        return self._inputs.from_standard(z)

    def sample(self, n: int, *, rng: Any = None) -> np.ndarray:
        """Draw n independent points (n, d) from the inputs' distribution, in the user's units."""
        inputs = self._inputs
        n = whole_number("n", n, 0, MAX_NUMBERS // inputs.d)
        seed = substream(draw_seed(rng), "sample")
        z = inputs.standard.draw(n, inputs.d, seed, sampler="random")
        return np.ascontiguousarray(inputs.to_user(z))

    def __call__(self, x: Any) -> np.ndarray:
        """Run the function at points `x` (n, d) in the user's units.

        Returns
        -------
        ndarray (n,), or (n, k) with `outputs`
            NaN marks a run that failed under ``on_failure="drop"``.

        Raises
        ------
        ModelError
            If the function raised, or returned the wrong shape or a non-finite value.
        """
        x = self._inputs.points(x)
        with Evaluator(replace(self._simulator, noisy=True), len(x)) as evaluator:  # run every row
            return per_output(evaluator.at(x), self.outputs)

    def __repr__(self) -> str:
        func = self._simulator.caller.func
        name = getattr(func, "__name__", type(func).__name__)
        shown = listed(self.names)
        return f"Model({name}, {plural(self.n_inputs, 'input')}: {shown}; {self.space} space)"


def _checked_workers(workers: Any, timeout: float | None, executor: Any) -> int | None:
    """Check the number of `workers`. A timeout alone implies one."""
    if executor is not None and timeout is not None:
        raise ValueError(
            "a timeout cannot be enforced on your own executor, whose workers gas may not kill; "
            "use workers= in its place, or let the model time its simulator itself"
        )
    if executor is not None and workers is not None:
        raise ValueError("give an executor or workers, not both")
    if workers is not None:
        return whole_number("workers", workers, 1, MAX_WORKERS)
    return None if timeout is None else 1


def _checked_timeout(timeout: Any) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real):
        raise TypeError(f"timeout must be a number of seconds; got {timeout!r}")
    if not 0 < float(timeout) < math.inf:
        raise ValueError(f"timeout must be finite and above 0; got {timeout!r}")
    return float(timeout)


def parse_outputs(outputs: Any) -> tuple[str, ...] | None:
    """Return the names of the outputs, given the names or a count. None means undeclared."""
    if outputs is None:
        return None
    if isinstance(outputs, numbers.Number):
        count = whole_number("outputs", outputs, 1, MAX_OUTPUTS)
        return tuple(f"y{i}" for i in range(1, count + 1))
    names = unique_names("outputs", [outputs] if isinstance(outputs, str) else outputs)
    whole_number("the number of outputs", len(names), 1, MAX_OUTPUTS)
    return names


def stepwise_simulator(model: Any) -> Simulator:
    """Unwrap a user's model for one of the paper's steps, which keep every output of every run."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a gas.Model(func, inputs); got {model!r}")
    if (simulator := unwrap(model)).caller.width > MAX_SWEPT_OUTPUTS:
        raise ValueError(
            f"this step takes at most {MAX_SWEPT_OUTPUTS:,} outputs, and the model has "
            f"{simulator.caller.width:,}; use gas.analyze, which fits their principal components"
        )
    return simulator
