"""The models on which prediction is measured: public ones, simulators, and our own rough ones."""

import functools
from collections.abc import Callable

import numpy as np
import uqtestfuns
from scipy import linalg, stats

import gas
import gas.examples


def public(name: str, **options: int) -> gas.Model:
    """A model of UQTestFuns (Wicaksono and Hecht 2023), with its default inputs."""
    func = getattr(uqtestfuns, name)(**options)
    laws = {
        "uniform": lambda low, high: (low, high),
        "normal": stats.norm,
        "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
        "gumbel": stats.gumbel_r,
    }
    inputs = [laws[m.distribution](*m.parameters) for m in func.prob_input.marginals]
    return gas.Model(lambda x: func(np.ascontiguousarray(x)), inputs)


def ignition() -> gas.Model:
    """The log ignition delay of hydrogen in air, from Cantera, with 29 rates scaled by 1/3 to 3."""
    import cantera

    mixture = cantera.Solution("h2o2.yaml")

    def log_delay(factors: np.ndarray) -> float:
        for reaction, factor in enumerate(factors):
            mixture.set_multiplier(factor, reaction)
        mixture.TPX = 1000.0, 2 * cantera.one_atm, "H2:2, O2:1, N2:3.76"
        reactor = cantera.IdealGasReactor(mixture, clone=False)
        network, before, now = cantera.ReactorNet([reactor]), (0.0, 1000.0), (0.0, 1000.0)
        while now[1] < 1400:
            before, now = now, (network.step(), reactor.T)
        return float(np.log(np.interp(1400, (before[1], now[1]), (before[0], now[0]))))

    return gas.Model(log_delay, [stats.loguniform(1 / 3, 3)] * 29, vectorized=False)


def conduction(d: int) -> gas.Model:
    """The peak temperature of a heated rod whose log conductivity has d random modes."""
    cells = (np.arange(200) + 0.5) / 200
    modes = np.cos(np.pi * np.outer(np.arange(d), cells)) / (1 + np.arange(d) / 2)[:, None] * 0.5

    def peak(z: np.ndarray) -> float:
        k = np.exp(z @ modes)
        bands = np.array([np.append(0, -k[1:-1]), k[:-1] + k[1:]])
        return float(linalg.solveh_banded(bands, np.full(199, 200.0**-2)).max())

    return gas.Model(peak, d, vectorized=False)


def filter_gain() -> gas.Model:
    """The gain in dB, near the cut-off, of an LC ladder of order 9 with 10% parts."""
    nominal = 2 * np.sin((2 * np.arange(1, 10) - 1) * np.pi / 18)

    def gain(x: np.ndarray) -> np.ndarray:
        voltage, current = np.ones(len(x), complex), 1 / x[:, 9] + 0j
        for i in range(9):
            if i % 2:
                voltage = voltage + 0.95j * x[:, i] * current
            else:
                current = current + 0.95j * x[:, i] * voltage
        return -20 * np.log10(np.abs(voltage + x[:, 10] * current))

    return gas.Model(gain, [(0.9 * value, 1.1 * value) for value in (*nominal, 1, 1)])


def _rotated(d: int, link: Callable, box: bool = False) -> gas.Model:
    """``link(w, x)`` for two random coordinates w of inputs x with unit variance."""
    directions = np.linalg.qr(np.random.default_rng(d).standard_normal((d, 2)))[0]
    inputs = [(-(3**0.5), 3**0.5)] * d if box else d
    return gas.Model(lambda x: link((x @ directions).T, x), inputs)


def _noisy(model: gas.Model, share: float) -> gas.Model:
    """`model`, in the unit box, with noise that has this share of its variance."""
    deviation, noise = model(model.sample(4096, rng=0)).std() * share**0.5, np.random.default_rng(0)
    return gas.Model(
        lambda u: model(model.from_standard(u)) + deviation * noise.standard_normal(len(u)),
        [(0, 1)] * model.n_inputs,
    )


def _hundred(x: np.ndarray) -> np.ndarray:
    """The high-dimensional function of Lüthen, Marelli and Sudret (2021)."""
    k = np.arange(1, 101)
    pairs = x[:, 0] * x[:, 1] ** 2 + x[:, 1] * x[:, 3] - x[:, 2] * x[:, 4] + x[:, 50]
    sums = (x**3 - 5 * x) @ k / 100 + np.log((x**2 + x**4) @ k / 100)
    return 3 + sums + pairs + x[:, 49] * x[:, 53] ** 2


def _decaying(x: np.ndarray) -> np.ndarray:
    k = np.arange(1, x.shape[1] + 1)
    return np.exp(0.5 * x @ (1 / k)) + np.sin(x) @ (k[::-1] / 20.0 + 1) ** -4


_public = functools.partial(functools.partial, public)
MODELS: dict[str, Callable[[], gas.Model]] = {
    "Borehole": _public("Borehole"),
    "Piston": _public("Piston"),
    "Wing weight": _public("WingWeight"),
    "OTL circuit": _public("OTLCircuit20D"),
    "Friedman": _public("Friedman10D"),
    "Ishigami": _public("Ishigami"),
    "Ebola": gas.examples.ebola,
    "Heston": gas.examples.heston,
    "Ignition": ignition,
    "Kink + product": lambda: _rotated(30, lambda w, x: np.abs(w[0]) + 0.1 * x[:, 0] * x[:, 1]),
    "Robot arm": _public("RobotArm"),
    "Sulfur": _public("Sulfur"),
    "Solar cell": _public("SolarCell"),
    "Damped oscillator": _public("DampedOscillator"),
    "Welch": _public("Welch20D"),
    "Dette": _public("Dette8D"),
    "Sobol' G": _public("SobolG", input_dimension=8),
    "Genz, kinked": _public("GenzContinuous", input_dimension=4),
    "Genz, jump": _public("GenzDiscontinuous", input_dimension=3),
    "Lüthen": lambda: gas.Model(_hundred, [(1, 3 if i == 19 else 2) for i in range(100)]),
    "Rod": lambda: conduction(60),
    "Filter": filter_gain,
    "Decaying": lambda: gas.Model(_decaying, [(-1, 1)] * 100),
    "Wave": lambda: _rotated(40, lambda w, x: np.sin(2 * w[0]) + 0.1 * x[:, 0]),
    "Jump + slope": lambda: _rotated(12, lambda w, x: (w[0] > 0.3) + 0.3 * w[1], box=True),
    "Maximum": lambda: _rotated(15, lambda w, x: np.maximum(w[0], w[1] ** 2 / 2)),
    "Piston, noisy": lambda: _noisy(public("Piston"), 0.01),
    "Friedman, noisy": lambda: _noisy(public("Friedman10D"), 0.05),
}
# No threshold was tuned on these. Faults that they showed, in tails and signs, were mended.
HELD_BACK: dict[str, Callable[[], gas.Model]] = {
    "Undamped oscillator": _public("UndampedOscillator"),
    "Speed reducer": _public("RSSpeedReducerShaft"),
    "Reliability oscillator": _public("RSDampedOscillator"),
    "Dette, curved": _public("DetteCurved"),
    "Morris": _public("MorrisM", input_dimension=30),
    "Sobol'-Levitan": _public("SobolLevitan", input_dimension=20),
    "Sobol' G*": _public("SobolGStar", input_dimension=10),
    "Genz, corner": _public("GenzCornerPeak", input_dimension=6),
    "Ackley": _public("Ackley", input_dimension=5),
    "Stairs": lambda: _rotated(6, lambda w, x: np.floor(w[0]) + 0.5 * np.sin(x[:, 0])),
    "Bowl": lambda: _rotated(50, lambda w, x: np.hypot(w[0] - 1, w[1] / 2), box=True),
    "Wing weight, noisy": lambda: _noisy(public("WingWeight"), 0.001),
}
# Further models with many inputs, on which only small budgets are measured.
WIDE: dict[str, Callable[[], gas.Model]] = {
    "Maximum of two": lambda: _rotated(50, lambda w, x: np.maximum(*w)),
    "Maximum, in a box": lambda: _rotated(40, lambda w, x: np.maximum(*w), box=True),
    "Growth": lambda: _rotated(80, lambda w, x: np.exp(0.4 * w[0]) + 0.2 * w[1] ** 2),
}
