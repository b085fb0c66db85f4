"""The paper's estimator of the subspace, and the gradient method that it is compared with.

`global_active_subspace` runs two sweeps. The first, along the inputs' axes, gives B and its left
singular vectors (the first half of Algorithm 1). The second, along those vectors, gives Γ
(Algorithm 2). `active_subspace` runs one sweep with a small fixed step, or calls a gradient.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from gas._base.algebra.frames import apply_rule, check_rule
from gas._base.checks import one_of, whole_number
from gas._base.errors import ModelError
from gas._base.records import wrap
from gas._base.sampling import SAMPLERS, draw_seed, sobol_shifts, substream
from gas._inputs.inputs import Inputs
from gas._model.execution.evaluation import Evaluator
from gas._model.execution.layout import needs_row_major
from gas._model.model import MAX_NUMBERS, Model, stepwise_simulator
from gas._subspace.checks import (
    check_markers,
    warn_if_constant,
    warn_if_dominated,
    warn_of_differences,
)
from gas._subspace.fixed import with_fixed_axes
from gas._subspace.quotients import SMALLEST_VALUE, Quotients, gradient_quotients, run_sweep
from gas._subspace.subspace import Subspace, SubspaceRecord, Survey
from gas._subspace.sweep import Layout, Sweep

_MAX_LINES = 2**22  # the limit on d·m2, the steps from one base point


def global_active_subspace(
    model: Model,
    *,
    m1: int = 1024,
    m2: int = 1,
    gamma_m1: int | None = None,
    gamma_m2: int | None = None,
    dim: int | float | str = "gap",
    design: str = "shifted-sobol",
    sampler: str = "sobol",
    base_points: Any = None,
    rng: Any = None,
) -> Subspace:
    """Find the global active subspace by Algorithms 1 and 2 of Yue and Ökten.

    The directions are the eigenvectors of Ĉ = BBᵀ, where each column of B holds the quotients
    (f(z + tᵢeᵢ) − f(z)) / tᵢ at one base point z. A second sweep along those directions gives Γ.
    The cost is m1·(m2·d + 1) + gamma_m1·(gamma_m2·d + 1) runs.

    Parameters
    ----------
    model : Model
    m1, m2 : int
        The number of base points, and of steps from each along each input. With noise, keep
        m2 = 1, which takes the largest steps.
    gamma_m1, gamma_m2 : int, optional
        The same for Γ; by default m1 and m2. ``gamma_m1=0`` skips Γ, and `dim` then reads the
        eigenvalues.
    dim : int, float, "gap" or "log-gap"
        The dimension; or the share of ΣΓ to keep; or the largest drop between neighbouring Γ, or
        between their logarithms.
    design : {"shifted-sobol", "independent"}
        Whether B steps by shifting quantiles, or to independent draws. The second gives total
        Sobol' indices, but poor directions if the model has noise or jumps.
    sampler : {"sobol", "random"}
        How base points are drawn.
    base_points : array (m1, d), optional
        Distinct points in the user's units, strictly inside the support. They serve both sweeps
        in place of m1 and gamma_m1, and are run once.
    rng : seed or Generator, optional

    Returns
    -------
    Subspace

    Warns
    -----
    AnalysisWarning
        If an output is constant or holds a failure marker such as −9999, or if a few steps of the
        independent design dominate B.

    References
    ----------
    Ruilong Yue and Giray Ökten (2023). The Global Active Subspace Method. arXiv:2304.14142.

    Examples
    --------
    >>> model = Model(lambda x: 0.6 * x[:, 1] - 0.8 * x[:, 2], 3)
    >>> global_active_subspace(model, rng=0).basis.round(6).T + 0
    array([[ 0. , -0.6,  0.8]])
    """
    simulator = stepwise_simulator(model).varying()
    inputs = simulator.inputs
    all_inputs = stepwise_simulator(model).inputs
    d = inputs.d
    most = MAX_NUMBERS // inputs.d
    m1 = whole_number("m1", m1, 1, most)
    m2 = whole_number("m2", m2, 1, _MAX_LINES // d)
    gamma_m1 = m1 if gamma_m1 is None else whole_number("gamma_m1", gamma_m1, 0, most)
    gamma_m2 = m2 if gamma_m2 is None else whole_number("gamma_m2", gamma_m2, 1, _MAX_LINES // d)
    rule = check_rule(dim, d)
    one_of("design", design, ("shifted-sobol", "independent"))
    one_of("sampler", sampler, SAMPLERS)
    x = None if base_points is None else _check_base_points(base_points, all_inputs)
    if x is not None:
        m1 = len(x)
        gamma_m1 = len(x) if gamma_m1 else 0
    seed = draw_seed(rng)

    def draw(count: int, purpose: str) -> np.ndarray:
        return inputs.standard.draw(count, d, substream(seed, purpose), sampler=sampler)

    targets = None
    if design == "independent":
        targets = substream(seed, "targets"), sampler if x is None else "random"
    total = m1 * (m2 * d + 1) + gamma_m1 * (gamma_m2 * d + (x is None))
    with Evaluator(simulator, total) as evaluator:
        base = draw(m1, "B") if x is None else inputs.to_standard(x)
        sweep = Sweep(base, None, sobol_shifts(d, m2), targets=targets)
        layout = Layout(sweep, inputs, x)
        quotients = run_sweep(layout, evaluator, matrix=True)
        check_markers(quotients, layout, evaluator.caller)
        if design == "independent":
            warn_if_dominated(quotients, layout)
        survey = Survey.of(quotients, design, model.outputs)
        gammas = None
        shifts = np.repeat(sobol_shifts(1, gamma_m2), d, axis=0)
        if gamma_m1 and x is None:
            del base, sweep, layout  # free the first base points before drawing the second
            along = Sweep(draw(gamma_m1, "gamma"), survey.eigenvectors, shifts)
            second = run_sweep(Layout(along, inputs), evaluator, matrix=False)
        elif gamma_m1:
            along = Sweep(base, survey.eigenvectors, shifts)
            second = _sweep_again(along, sweep, quotients, x, evaluator)
        if gamma_m1:  # with the outputs scaled as they were in B
            scales = np.where(quotients.scales > 0, quotients.scales, second.scales)
            gammas = dataclasses.replace(second, scales=scales).gammas(inputs.standard)
    warn_if_constant(quotients, model.outputs)
    chosen = apply_rule(rule, survey.eigenvalues if gammas is None else gammas)
    runs = evaluator.runs
    subspace = SubspaceRecord(survey.eigenvectors, gammas, chosen, "gas", runs, inputs, survey)
    return wrap(with_fixed_axes(subspace, all_inputs))


def _check_base_points(base_points: Any, inputs: Inputs) -> np.ndarray:
    """Check the user's base points, and return their varying inputs (m1, d), column-major."""
    x = np.array(inputs.points(base_points, "base_points"), order="F")
    if not len(x):
        raise ValueError("base_points is empty")
    if problem := inputs.describe_outside(x, strictly=True):
        raise ValueError(f"base_points must be strictly inside the support, but {problem}")
    if repeats := len(x) - len(np.unique(x, axis=0)):
        raise ValueError(
            f"base_points repeats {repeats:,} of its rows, which would be run twice; "
            "pass numpy.unique(base_points, axis=0)"
        )
    inputs.checked(x)  # refuses a value that is not one of the levels
    return np.asfortranarray(x[:, inputs.free])


def _sweep_again(
    along: Sweep, first: Sweep, known: Quotients, x: Any, evaluator: Evaluator
) -> Quotients:
    """Run the sweep `along` a frame from the base points `x` of the `first` sweep.

    Where a direction is an input's axis, some steps repeat those of the first sweep. Their sums are
    copied from its result, `known`, so that no point is run twice.
    """
    frame = along.frame
    inputs = evaluator.inputs
    assert frame is not None
    sums = np.zeros((*known.sums.shape[:2], *along.shifts.shape))
    counts = np.zeros(along.shifts.shape)

    def run(axes: Any, repeats: Any) -> None:
        """Run these step numbers along these axes, and store their sums."""
        part = Sweep(along.base, frame[:, axes], along.shifts[axes][:, repeats])
        if part.shifts.size:
            new = run_sweep(Layout(part, inputs, x), evaluator, matrix=False, f0=known.f0)
            rows, columns = np.ix_(axes, repeats)
            sums[:, :, rows, columns], counts[rows, columns] = new.sums, new.counts

    aligned = ((np.abs(frame) > 1e-13).sum(axis=0) == 1) & (first.targets is None)
    run(np.flatnonzero(~aligned), np.arange(along.shifts.shape[1]))
    for axis in np.flatnonzero(aligned):
        column = frame[:, axis].argmax()
        shifts = along.shifts[axis], first.shifts[column]
        _, repeated, earlier = np.intersect1d(*shifts, assume_unique=True, return_indices=True)
        sums[:, :, axis, repeated] = known.sums[:, :, column, earlier]
        counts[axis, repeated] = known.counts[column, earlier]
        run([axis], np.setdiff1d(np.arange(along.shifts.shape[1]), repeated))
    return Quotients(known.f0, known.scales, sums, counts, None, None)


def active_subspace(
    model: Model,
    *,
    m1: int = 1024,
    h: float = 1e-6,
    gradient: Callable[[np.ndarray], Any] | None = None,
    dim: int | float | str = "gap",
    rng: Any = None,
) -> Subspace:
    """Find the classical active subspace: the eigenvectors of E[∇f ∇fᵀ] in the standard space.

    Parameters
    ----------
    model : Model
    m1 : int
        The number of points at which the gradient is taken.
    h : float
        The step of the forward differences, in standard coordinates. At the upper face of the box
        it goes backwards. The differences cost m1·(d + 1) runs.
    gradient : callable, optional
        Maps points ``(n, d)`` to gradients ``(n, d)``, both in the user's units. With it the
        model is not run. It serves a single output only.
    dim : int, float, "gap" or "log-gap"
        As for `global_active_subspace`, applied to the eigenvalues.
    rng : seed or Generator, optional

    Returns
    -------
    Subspace
        Its `gammas` is None.

    Warns
    -----
    AnalysisWarning
        If an output is constant, or the differences are lost in the rounding of its values.

    References
    ----------
    P. G. Constantine, E. Dow and Q. Wang. Active subspace methods in theory and practice:
    applications to kriging surfaces. arXiv:1304.2070.
    """
    simulator = stepwise_simulator(model).varying()
    inputs = simulator.inputs
    all_inputs = stepwise_simulator(model).inputs
    m1 = whole_number("m1", m1, 1, MAX_NUMBERS // inputs.d)
    rule = check_rule(dim, inputs.d)
    if inputs.discrete:
        raise ValueError(
            f"input '{inputs.names[min(inputs.discrete)]}' is discrete, so the model has no "
            "gradient in it; use global_active_subspace"
        )
    longest = inputs.standard.longest_step
    if not isinstance(h, numbers.Real) or not 1e-14 <= float(h) < longest:
        raise ValueError(f"h must be at least 1e-14 and below {longest}; got {h!r}")
    if gradient is not None and not callable(gradient):
        raise TypeError(f"gradient must be callable or None; got {type(gradient).__name__}")
    if gradient is not None and simulator.caller.width > 1:
        raise ValueError("gradient serves one output; for several, leave it out to use differences")
    z = inputs.standard.draw(m1, inputs.d, substream(draw_seed(rng), "gradient"))

    if gradient is None:
        _check_step(inputs, h)
        sweep = Sweep(z, None, np.zeros((inputs.d, 1)), h=h)
        layout = Layout(sweep, inputs)
        with Evaluator(simulator, sweep.runs) as evaluator:
            quotients = run_sweep(layout, evaluator, matrix=True)
        check_markers(quotients, layout, evaluator.caller)
        runs = evaluator.runs
        warn_of_differences(quotients, model.outputs, h)
    else:
        caller = dataclasses.replace(
            simulator.caller,
            func=gradient,
            vectorized=True,
            outputs=all_inputs.names,
            row_major=needs_row_major(gradient),
            role="gradient",
        )
        simulator = dataclasses.replace(simulator, caller=caller, inputs=all_inputs)
        with Evaluator(simulator, m1) as evaluator:
            given = evaluator.at(all_inputs.with_fixed(inputs.to_user(z)))[:, all_inputs.free]
            slopes = inputs.standard_gradients(z, given)
        _check_slopes(slopes)
        quotients = gradient_quotients(slopes[:, None], np.ones(1))
        runs = 0
        warn_if_constant(quotients, model.outputs)
    survey = Survey.of(quotients, "gradient", model.outputs)
    chosen = apply_rule(rule, survey.eigenvalues)
    subspace = SubspaceRecord(survey.eigenvectors, None, chosen, "gradient", runs, inputs, survey)
    return wrap(with_fixed_axes(subspace, all_inputs))


def _check_slopes(slopes: np.ndarray) -> None:
    """Refuse gradients whose squares would overflow or underflow."""
    largest = np.fmax.reduce(np.abs(slopes), axis=None)
    if largest > 1e150 or 0 < largest < SMALLEST_VALUE:
        raise ModelError(
            f"the gradient (up to {largest:.3g} in standard coordinates) is too "
            f"{'large' if largest > 1 else 'small'} to be squared; rescale the output"
        )


def _check_step(inputs: Inputs, h: float) -> None:
    """Refuse a step that would change some input by less than 100 units in its last place."""
    loc, scale = inputs.maps.affine
    if (lost := h * scale < 100 * np.spacing(np.abs(loc))).any():
        raise ValueError(
            f"a step of h={h:g} is lost in the rounding of input "
            f"'{inputs.names[lost.argmax()]}'; use a larger h"
        )
