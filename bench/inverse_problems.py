"""Calibration problems, each with a reference posterior that was sampled from the model itself.

A model's last output is a forecast that is not measured. The lynx and hare counts are the Hudson's
Bay Company's. All other measurements are simulated, from fixed seeds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from scipy import linalg, stats

import gas

HARE = [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1, 40.3, 57, 76.6, 52.3, 19.5]
HARE += [11.2, 7.6, 14.6, 16.2, 24.7]
LYNX = [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4, 8, 12.3, 19.5, 45.7, 51.1, 29.7]
LYNX += [15.8, 9.7, 10.1, 8.6]


class Problem(NamedTuple):
    model: gas.Model
    observed: dict[str, np.ndarray]  # by the pattern of each curve, in the outputs' order
    noise: float | None
    relative: bool
    truth: np.ndarray | None  # the inputs that the measurements were simulated at
    correlated: bool | None = None

    @property
    def budget(self) -> int:
        return max(200, 10 * self.model.n_inputs)

    @property
    def aim(self):
        return gas.aim.posterior(
            self.observed, noise=self.noise, relative=self.relative, correlated=self.correlated
        )

    def residuals(self, y: np.ndarray) -> list[np.ndarray]:
        """Those (n, m) of each curve, for the model's values `y` (n, k)."""
        scale = np.log if self.relative else np.asarray
        ends = np.cumsum([len(values) for values in self.observed.values()])
        parts = zip(np.split(y, ends, axis=1), self.observed.values(), strict=False)
        return [scale(own) - scale(values) for own, values in parts]

    def log_likelihood(self, y: np.ndarray) -> np.ndarray:
        """With an unknown noise integrated out under Jeffreys' prior."""
        total = 0.0
        for own in self.residuals(y):
            squares = (own**2).sum(axis=1)
            total -= squares / self.noise**2 if self.noise else own.shape[1] * np.log(squares)
        return np.nan_to_num(total / 2, nan=-1e100, neginf=-1e100)


def _model(func: Callable, inputs, counts: dict[str, int]) -> gas.Model:
    names = [f"{name}{i}" for name, count in counts.items() for i in range(count)]
    return gas.Model(func, inputs, outputs=[*names, "forecast"])


def simulated(
    func: Callable, inputs, counts: dict[str, int], truth, noise: float, *, known: bool = True,
    relative: bool = False, correlation: float = 0.0, seed: int = 0,
) -> Problem:  # fmt: skip
    model = _model(func, inputs, counts)
    rng = np.random.default_rng(seed)
    truth = model.sample(1, rng=rng)[0] if truth is None else np.array(truth, float)
    parts = np.split(model([truth])[0], np.cumsum([*counts.values()]))
    observed = {}
    for name, exact in zip(counts, parts, strict=False):
        factor = np.linalg.cholesky(linalg.toeplitz(correlation ** np.arange(len(exact))))
        errors = noise * factor @ rng.standard_normal(len(exact))
        observed[f"{name}*"] = exact * np.exp(errors) if relative else exact + errors
    return Problem(model, observed, noise if known else None, relative, truth)


def two_modes(**options) -> Problem:
    t = np.linspace(0, 1, 12)

    def func(x):
        a, b, c = x.T[:, :, None]
        return np.hstack([a**2 * t + b * np.sin(3 * t) + 0.3 * c * t**3, a + b + c])

    return simulated(func, 3, {"y": 12}, [1.2, 0.4, -0.5], 0.05, **options)


def smooth_field(**options) -> Problem:
    t = np.linspace(0, 1, 100)

    def func(x):
        height, place, width, slope = x.T[:, :, None]
        curve = height * np.exp(-(((t - place) / width) ** 2)) + slope * t
        return np.hstack([curve, height * width])

    inputs = [(0.5, 2), (0.2, 0.8), (0.1, 0.4), (-1, 1)]
    return simulated(
        func, inputs, {"y": 100}, options.pop("truth", [1.3, 0.4, 0.2, 0.3]), 0.1, **options
    )


def ringing(**options) -> Problem:
    t = np.append(np.linspace(0, 10, 60), 11)

    def func(x):
        size, frequency, damping, phase = x.T[:, :, None]
        return size * np.exp(-damping * t) * np.cos(frequency * t + phase)

    inputs = [(0.5, 2), (1, 6), (0.02, 0.4), (-1.5, 1.5)]
    return simulated(func, inputs, {"y": 60}, [1.2, 4.3, 0.1, 0.5], 0.08, **options)


@numba.njit(cache=True)
def _epidemic(x):
    out = np.empty((len(x), 31))
    for i, (contact, onset, recovery, first, reported) in enumerate(x):
        s, e, ill = 1 - first, 0.0, first
        for step in range(480):
            new = contact * s * ill / 8
            s, e, ill = s - new, e + new - onset * e / 8, ill + (onset * e - recovery * ill) / 8
            if step % 16 == 15:
                out[i, step // 16] = reported * ill
        out[i, 30] = 1 - s
    return out


def epidemic(**options) -> Problem:
    inputs = [(0.3, 1), (0.15, 0.5), (0.08, 0.3), stats.loguniform(1e-4, 1e-2), (0.2, 0.9)]
    truth = [0.6, 0.3, 0.15, 1e-3, 0.5]
    return simulated(
        _epidemic, inputs, {"y": 30}, truth, 0.1, known=False, relative=True, **options
    )


def exponentials(**options) -> Problem:
    t = np.append(np.linspace(0, 6, 40), 9)

    def func(x):
        a, fast, b, slow, level = x.T[:, :, None]
        return a * np.exp(-fast * t) + b * np.exp(-slow * t) + level

    inputs = [(0.5, 3), stats.loguniform(1, 6), (0.5, 3), stats.loguniform(0.1, 1), (-0.5, 0.5)]
    return simulated(func, inputs, {"y": 40}, [2, 2.5, 1.2, 0.4, 0.1], 0.02, known=False, **options)


@numba.njit(cache=True)
def predators(x):
    """Hares and lynx in 21 years, and the hares two years later, by leapfrog steps."""
    out = np.empty((len(x), 43))
    for i, (a, b, c, d, hares, lynx) in enumerate(x):
        u, v = np.log(hares), np.log(lynx)
        for year in range(22):
            if year < 21:
                out[i, year], out[i, 21 + year] = np.exp(u), np.exp(v)
            for _ in range(16):
                u = max(u + (a - b * np.exp(v)) / 32, -100)
                v = min(max(v + (d * np.exp(u) - c) / 16, -100), 20)
                u = min(max(u + (a - b * np.exp(v)) / 32, -100), 20)
        out[i, 42] = np.exp(u)
    return out


def predators_and_prey(**options) -> Problem:
    truth = np.array([0.55, 0.028, 0.8, 0.024, 34, 6])
    inputs = [stats.lognorm(0.15, scale=value) for value in truth * [1.1, 0.9, 1.05, 1, 0.95, 1.1]]
    return simulated(
        predators, inputs, {"hare": 21, "lynx": 21}, truth, 0.25, relative=True, **options
    )


def lynx_and_hare() -> Problem:
    """The published model, which takes the errors to be independent."""
    rate = stats.truncnorm(-2, np.inf, 1, 0.5)
    coupling = stats.truncnorm(-1, np.inf, 0.05, 0.05)
    count = stats.lognorm(1, scale=10)
    model = _model(
        predators, [rate, coupling, rate, coupling, count, count], {"hare": 21, "lynx": 21}
    )
    return Problem(
        model,
        {"hare*": np.array(HARE), "lynx*": np.array(LYNX)},
        None,
        True,
        None,
        correlated=False,
    )


_RAIN = np.random.default_rng(3).gamma(0.35, 18, 130) * (np.random.default_rng(4).random(130) < 0.6)


@numba.njit(cache=True)
def _runoff(x):
    """A soil store that overflows into a quick and a slow reservoir."""
    out = np.zeros((len(x), 101))
    for i, (capacity, evaporation, split, quick_rate, slow_rate, seepage) in enumerate(x):
        soil, quick, slow = 30.0, 0.0, 20.0
        for day, rain in enumerate(_RAIN):
            soil += rain - evaporation * min(soil / 40, 1.0)
            excess = max(soil - capacity, 0.0)
            soil -= excess
            quick, slow = quick + split * excess, slow + (1 - split) * excess + seepage * soil
            soil *= 1 - seepage
            flow = quick_rate * quick + slow_rate * slow
            quick, slow = quick * (1 - quick_rate), slow * (1 - slow_rate)
            if day >= 10:
                out[i, min(day - 10, 100)] += flow
    return out


def runoff(**options) -> Problem:
    inputs = [(30, 150), (0.5, 4), (0.1, 0.9), (0.2, 0.8), (0.01, 0.15), (0, 0.02)]
    truth = [70, 2, 0.6, 0.45, 0.05, 0.006]
    return simulated(_runoff, inputs, {"y": 100}, truth, 0.4, known=False, **options)


def one_number(**options) -> Problem:
    def func(x):
        radius, reach, upper, head, lower, level, length, conductivity = x.T
        ratio = np.log(reach / radius)
        resistance = 1 + 2 * length * upper / (ratio * radius**2 * conductivity) + upper / lower
        return np.c_[2 * np.pi * upper * (head - level) / (ratio * resistance), radius * head]

    inputs = [(0.05, 0.15), (100, 50000), (63070, 115600), (990, 1110), (63.1, 116), (700, 820)]
    inputs += [(1120, 1680), (9855, 12045)]
    truth = [0.13, 2e4, 9e4, 1080, 90, 730, 1300, 11000]
    return simulated(func, inputs, {"y": 1}, truth, 3.0, **options)


def diffusion(d: int, sensors: int = 19, **options) -> Problem:
    """The head along an aquifer whose log conductivity has d random modes, and its outflow."""
    cells = (np.arange(200) + 0.5) / 200
    modes = np.cos(np.pi * np.outer(np.arange(d), cells)) * 0.7 / (1 + np.arange(d)[:, None] / 2)
    places = np.linspace(0, 200, sensors + 2)[1:-1].astype(int)

    def func(z):
        resistance = np.exp(-z @ modes) / 200
        outflow = (resistance @ cells / resistance.sum(axis=1))[:, None]
        return np.hstack([np.cumsum(resistance * (outflow - cells), axis=1)[:, places], outflow])

    return simulated(func, d, {"y": sensors}, None, 0.002, **options)


def spill(**options) -> Problem:
    """The two spills of Bliznyuk and others (2008), at three stations."""
    t = np.tile(np.linspace(3, 60, 20), 3)
    s = np.repeat([0.5, 1.5, 2.5], 20)

    def func(x):
        mass, diffusivity, place, time = x.T[:, :, None]

        def plume(distance, age):
            spread = 4 * diffusivity * np.maximum(age, 1e-9)
            return mass / np.sqrt(np.pi * spread) * np.exp(-(distance**2) / spread) * (age > 0)

        second = plume(s - place, t - time)
        return np.hstack([np.log1p(plume(s, t) + second), plume(4 - place, 90 - time)])

    inputs = [(7, 13), (0.02, 0.12), (0.01, 3), (30.01, 30.295)]
    return simulated(
        func, inputs, {"a": 20, "b": 20, "c": 20}, [10, 0.07, 1.2, 30.15], 0.05, **options
    )


def saturation(**options) -> Problem:
    """A curve of the form of NIST's Misra1a, whose parameters lie along a narrow, bent valley."""
    t = np.append(np.linspace(80, 760, 14), 2000)
    inputs = [(100, 600), stats.loguniform(1e-4, 2e-3)]
    return simulated(
        lambda x: x[:, :1] * -np.expm1(-x[:, 1:] * t),
        inputs,
        {"y": 14},
        [239, 5.5e-4],
        0.1,
        known=False,
        **options,
    )


def reactor(**options) -> Problem:
    """Two reactions in series at three temperatures, with a gain and an offset of the sensor."""
    t = np.tile(np.linspace(0.3, 10, 33), 3)
    coldness = np.repeat([-1.0, 0.0, 1.0], 33)

    def func(x):
        first, second, heat, other_heat, start, gain, offset, delay = x.T[:, :, None]
        a = first * np.exp(-heat * coldness)
        b = second * np.exp(-other_heat * coldness)
        middle = start * a * (np.exp(-a * (t + delay)) - np.exp(-b * (t + delay))) / (b - a)
        return np.hstack([gain * middle + offset, start * first / second])

    inputs = [stats.lognorm(0.5, scale=0.8), stats.lognorm(0.5, scale=0.2), (0.1, 0.9), (0.1, 0.9)]
    inputs += [stats.norm(1, 0.1), stats.norm(1, 0.05), stats.norm(0, 0.03), (0, 0.3)]
    return simulated(func, inputs, {"a": 33, "b": 33, "c": 33}, None, 0.015, **options)


TUNING = {
    "Two modes": two_modes,
    "Smooth field": smooth_field,
    "Ringing curve": ringing,
    "Epidemic": epidemic,
    "Exponentials": exponentials,
    "Predators and prey": predators_and_prey,
    "Runoff": runoff,
    "One number": one_number,
    "Diffusion, 40": lambda: diffusion(40),
    "Lynx and hare": lynx_and_hare,
}
HELD_BACK = {
    "Spill": spill,
    "Saturation": saturation,
    "Reactor": reactor,
    "Diffusion, 80": lambda: diffusion(80, 30, seed=1),
}
