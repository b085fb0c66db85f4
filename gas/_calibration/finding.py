"""What a calibration found, as a result keeps it: a sample of the posterior, and its doubts."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gas._base.errors import Diagnostic
from gas._base.sampling import substream
from gas._base.text import listed
from gas._calibration.calibrator import Calibrator
from gas._calibration.likelihood import CORRELATIONS
from gas._calibration.measurements import Measurements
from gas._calibration.runs import UsableRuns

_PROBE = 400  # draws, at which the emulator's error and the misfit's slopes are taken
_SLOPE_NUMBERS = 2**24  # inputs times draws times runs, for those slopes
_STEP = 0.02  # of the way to another draw, for a difference quotient
# The posterior is unsettled if the emulator's errors scatter the log likelihood by more (tuned).
_MOST_SCATTER = 1.0
# An unknown noise under this share of the best run's misfit suggests that the data are exact.
_NO_NOISE = 0.03
_MOST_FAILING = 0.75  # the share of the posterior that failures may rule out without a warning
_FALSE_ALARM = 1e-3  # the chance that measurements with the stated noise are said not to fit
_NAMED_RESIDUAL = 3.0  # a warning names the measurements that are so many standard deviations off


@dataclass(frozen=True, eq=False)
class Finding:
    """n draws from a posterior, in the d inputs that vary."""

    scores: np.ndarray  # (n, d): independent standard normal scores under the prior
    best: int  # the draw that fits best
    noises: np.ndarray  # (n, keys): each unknown noise
    correlations: np.ndarray  # (curves,): the mean correlation of neighbouring errors
    slopes: np.ndarray  # (m, d): of the misfit at the first draws, in the standard space
    doubts: tuple[Diagnostic, ...]


def _slopes(calibrator: Calibrator, particles: np.ndarray) -> np.ndarray:
    """The misfit's difference quotients (m, d), from each draw towards another in each input."""
    inputs = calibrator.inputs
    d = inputs.d
    m = int(np.clip(_SLOPE_NUMBERS // (d * len(calibrator.rows)), 2 * d, max(_PROBE, 2 * d)))
    bases = particles[:m]
    others = particles[-m:]

    def misfits_and_places(j: int, length: float) -> np.ndarray:
        at = bases.copy()
        at[:, j] += length * (others[:, j] - bases[:, j])
        points = calibrator.points(at)
        scores, variances = calibrator.predicted(points)
        return np.array([-calibrator.log_likelihoods_of(at, scores, 0 * variances), points.z[j]])

    slopes = np.zeros((len(bases), d))
    for j in range(d):
        start, end = (0.0, 1.0) if j in inputs.discrete else (-_STEP, _STEP)
        rises, steps = misfits_and_places(j, end) - misfits_and_places(j, start)
        np.divide(rises, steps, out=slopes[:, j], where=np.abs(steps) > 1e-12)
    return slopes


def _scatter(calibrator: Calibrator, runs: UsableRuns, particles: np.ndarray, seed: int) -> float:
    """How far the emulator's errors scatter the log likelihood within the posterior.

    It is the larger of what the emulator expects, and of what it got wrong at the checking runs.
    """
    particles = particles[:_PROBE]
    emulator = calibrator.emulator
    scores, variances = calibrator.predicted(calibrator.points(particles))
    draws = np.random.default_rng(seed).standard_normal((len(particles), len(emulator.u)))
    pairs = [(scores, scores + variances[:, None] ** 0.5 * (draws @ emulator.error_factor))]
    checks = np.flatnonzero(runs.is_check[calibrator.rows])[: len(particles)]
    if len(checks) > 1:
        pairs.append((emulator.y[checks], emulator.y[checks] - emulator.left_out[0][checks]))
    scatters = []
    for pair in pairs:
        at = particles[: len(pair[0])]
        first, second = (calibrator.log_likelihoods_of(at, one, np.zeros(len(at))) for one in pair)
        # Half the central 68% range is a standard deviation that no single outlier decides.
        low, high = np.quantile(first - second, special.ndtr([-1, 1]))
        scatters.append((high - low) / 2)
    return float(max(scatters))


def _unsettled(scatter: float, is_aimed: bool) -> list[Diagnostic]:
    if scatter <= _MOST_SCATTER:
        return []
    advice = "aim runs at it with analyze(..., aim=gas.aim.posterior(...)) or --observed"
    text = (
        f"posterior: the runs do not settle it, as the fit's errors move the log likelihood by "
        f"about {scatter:.2g}. It is wider for that, and may still be off; "
        + ("extend the study with more runs" if is_aimed else advice)
    )
    return [Diagnostic("aim_unsettled", text, _subject="posterior")]


def _without_noise(calibrator: Calibrator, particles: np.ndarray) -> list[Diagnostic]:
    if not (np.median(calibrator.noise_factors(particles), axis=0) < _NO_NOISE).any():
        return []
    text = (
        "posterior: the model may fit the measurements exactly, so the runs do not show their "
        "noise. State it, even if it is only that of rounding"
    )
    return [Diagnostic("aim_unsettled", text, _subject="posterior")]


def _among_failures(share: float) -> list[Diagnostic]:
    if share <= _MOST_FAILING:
        return []
    text = (
        "posterior: the measurements seem to fit best where runs fail. Such inputs are ruled out, "
        "so if they are possible in reality, mend the model there"
    )
    return [Diagnostic("aim_unsettled", text, _subject="posterior")]


def _disagreement(
    calibrator: Calibrator, particles: np.ndarray, correlation: float
) -> list[Diagnostic]:
    """Say so if no draw fits the measurements whose noise is stated, and name the worst."""
    measurements = calibrator.measurements
    stated = np.flatnonzero(measurements.noises < 0)
    if not len(stated):
        return []
    scores, variances = calibrator.predicted(calibrator.points(particles[:_PROBE]))
    residuals = calibrator.as_residuals(scores)
    errors = calibrator.as_residuals(calibrator.emulator.error_factor)
    errors -= calibrator.as_residuals(0 * scores[:1])
    allowed = 1 + variances[:, None] * (errors**2).sum(axis=0)
    squares = residuals**2 / allowed + measurements.scatter / calibrator.residuals.units**2
    best_draw = squares[:, stated].sum(axis=1).argmin()
    squares = squares[best_draw, stated]
    counts = measurements.counts[stated]
    # Correlated errors scatter as fewer independent ones do.
    freedom = max(counts.sum() * (1 - correlation**2) / (1 + correlation**2), 1.0)
    mean_square = squares.sum() / counts.sum()
    chances = special.chdtrc(counts, squares)
    together = special.chdtrc(freedom, freedom * mean_square)
    if min(together, chances.min() * len(stated)) > _FALSE_ALARM / 2:
        return []
    sizes = np.sqrt(squares / counts)
    worst = np.argsort(-sizes)[: max((sizes > _NAMED_RESIDUAL).sum(), 1)]
    named = [f"'{measurements.names[stated[i]]}' by {sizes[i]:.3g}" for i in worst]
    text = (
        f"posterior: no inputs fit the measurements within the stated noise. The best fit misses "
        f"{listed(named, 5)} standard deviations, and all of them by {mean_square**0.5:.2g} on "
        "average. Check those measurements, the priors and the model, or leave the noise unknown"
    )
    return [Diagnostic("measurements_disagree", text, _subject="posterior")]


def calibrate(runs: UsableRuns, measurements: Measurements, is_aimed: bool) -> Finding:
    """Sample the posterior. The same runs and measurements always give the same draws."""
    seed = substream(0, "posterior", len(runs.x))
    calibrator = Calibrator(runs, measurements)
    particles = calibrator.posterior(seed).particles
    keys = [np.argmax(measurements.noises == i) for i in range(len(measurements.noise_names))]
    correlations = CORRELATIONS[calibrator.correlation_choices(particles)].mean(axis=0)
    doubts = _without_noise(calibrator, particles)
    doubts = doubts or _unsettled(_scatter(calibrator, runs, particles, seed), is_aimed)
    doubts += _among_failures(calibrator.failing_share(seed))
    doubts += _disagreement(calibrator, particles, correlations.max(initial=0.0))
    predicted = calibrator.predicted(calibrator.points(particles))
    fits = calibrator.log_likelihoods_of(particles, *predicted)
    return Finding(
        scores=particles[:, : runs.inputs.d].copy(),
        best=int(fits.argmax()),
        noises=calibrator.noise_factors(particles) * calibrator.residuals.units[keys],
        correlations=correlations,
        slopes=_slopes(calibrator, particles),
        doubts=tuple(doubts),
    )
