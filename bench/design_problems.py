"""Models to design with. Each returns its cost, and then margins that must stay above 0.

The first four are published: Youn and Choi (2004), Lee and Jung (2008), and the cantilever and the
short column of Dakota's manual. The others are ours.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import gas
from gas._base.records import unwrap
from gas._inputs.inputs import Inputs


class Problem(NamedTuple):
    model: gas.Model
    variables: list[str]  # the first inputs
    risk: float
    func: Callable
    inputs: Inputs  # the model's, and then its noises

    @property
    def aim(self):
        limits = dict.fromkeys(self.model.outputs[1:], 0.0)
        return gas.aim.design(self.variables, minimize="cost", below=limits, risk=self.risk)

    @property
    def budget(self) -> int:
        return max(200, 12 * self.model.n_inputs)


def problem(func, variables, uncertain, risk, noises=0, **options) -> Problem:
    """`func` takes each input as an argument, and then so many normal `noises`."""
    inputs = variables | uncertain
    count = len(func(*np.full((len(inputs) + noises, 1), 0.5)))
    outputs = ["cost", *(f"g{'abcdef'[i]}" for i in range(count - 1))]
    rng = np.random.default_rng(0)

    def noisy(x):
        return np.column_stack(func(*x.T, *rng.standard_normal((noises, len(x)))))

    options |= {"outputs": outputs, "on_failure": "drop"}
    extra = {f"noise{i}": stats.norm() for i in range(noises)}
    every = unwrap(gas.Model(noisy, inputs | extra, **options)).inputs
    return Problem(gas.Model(noisy, inputs, **options), [*variables], risk, func, every)


def lognormal(mean: float, sd: float):
    sigma = np.log1p((sd / mean) ** 2) ** 0.5
    return stats.lognorm(sigma, scale=mean * np.exp(-(sigma**2) / 2))


def youn_and_choi() -> Problem:
    def func(s, t, da, db):
        a, b = s + da, t + db
        second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1
        return s + t, a**2 * b / 20 - 1, second, 80 / (a**2 + 8 * b + 5) - 1

    errors = dict.fromkeys(["da", "db"], stats.norm(0, 0.3))
    return problem(func, {"s": (1, 10), "t": (1, 10)}, errors, 0.002)


def lee_and_jung() -> Problem:
    def func(s, t, da, db):
        a, b = s + da, t + db
        cost = (s - 3.7) ** 2 + (t - 4) ** 2
        return cost, -a * np.sin(4 * a) - 1.1 * b * np.sin(2 * b), a + b - 3

    errors = dict.fromkeys(["da", "db"], stats.norm(0, 0.1))
    return problem(func, {"s": (0, 3.7), "t": (0, 4)}, errors, 0.02)


BEAM = {
    "R": stats.norm(40000, 2000),
    "E": stats.norm(2.9e7, 1.45e6),
    "X": stats.norm(500, 100),
    "Y": stats.norm(1000, 100),
}


def beam(w, t, R, E, X, Y):
    stress = 600 * Y / (w * t**2) + 600 * X / (w**2 * t)
    tip = 4e6 / (E * w * t) * np.sqrt(Y**2 / t**4 + X**2 / w**4)
    return w * t, R - stress, 2.2535 - tip


def cantilever() -> Problem:
    return problem(beam, {"w": (1, 4), "t": (1, 4)}, BEAM, 0.001)


def short_column() -> Problem:
    def func(b, h, P, M, Y):
        return b * h, 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2

    loads = {"P": stats.norm(500, 100), "M": stats.norm(2000, 400), "Y": lognormal(5, 0.5)}
    sizes = {"b": (5, 15), "h": (15, 25)}
    return problem(func, sizes, loads, special.ndtr(-2.5), correlation={("P", "M"): 0.5})


def pond() -> Problem:
    """A storm fills a pond, which drains through an orifice, and over a weir once it is full."""

    def func(
        area, orifice, weir, rain, hours, paved, loss, soak, store, cd, cw, silt, wet, k, price
    ):
        runoff = paved * rain + (1 - paved) * np.maximum(rain - loss - soak * hours, 0)
        inflow = k * 80 * np.maximum(runoff - store, 0) / (3600 * hours)
        level = wet
        for _ in range(24):
            drain = cd * np.pi / 4 * orifice**2 * np.sqrt(2 * 9.81 * level)
            out = drain + cw * weir * np.maximum(level - 1.5, 0) ** 1.5
            slope = drain / (2 * level) + 1.5 * cw * weir * np.maximum(level - 1.5, 0) ** 0.5
            step = 150 * hours / (area * (1 - silt))
            level = np.maximum(level + step * (inflow - out) / (1 + step * slope), 0.01)
        days = area * np.sqrt(np.minimum(level, 1.5)) / (cd * orifice**2) / 1.5e5
        return price * (area + 60 * weir) + 300, 1.9 - level, 0.45 - out, 0.8 - days

    uncertain = {
        "rain": stats.gumbel_r(40, 9),
        "hours": (1.5, 3),
        "paved": (0.45, 0.6),
        "loss": (5, 15),
        "soak": lognormal(6, 2),
        "store": (1, 3),
        "cd": stats.norm(0.61, 0.03),
        "cw": stats.norm(1.7, 0.1),
        "silt": (0, 0.1),
        "wet": (0.05, 0.3),
        "k": stats.norm(1, 0.05),
        "price": lognormal(1, 0.1),
    }
    sizes = {"area": (800, 5000), "orifice": (0.1, 0.5), "weir": (0.5, 4)}
    return problem(func, sizes, uncertain, 0.01)


def stepped_beam() -> Problem:
    """A cantilever in three steps, with twelve loads and twelve stiffnesses along it."""
    places = (np.arange(12) + 0.5) / 12
    arms = np.maximum(places[None] + 1 / 24 - places[:, None], 0)

    def func(*x):
        x = np.array(x)
        depths = np.repeat(x[:3], 4, axis=0)
        moments = arms @ x[3:15] + x[27] * (1 - places[:, None])
        tip = (moments * (1 - places[:, None]) / (x[15:27] * depths**3)).mean(axis=0)
        stresses = (moments / depths**2)[::4].max(axis=0)
        return x[:3].sum(axis=0), 0.6 - tip * x[29], x[28] - stresses

    uncertain = {f"q{i}": lognormal(1, 0.3) for i in range(12)}
    uncertain |= {f"E{i}": lognormal(1, 0.15) for i in range(12)}
    uncertain |= {"F": stats.gumbel_r(1, 0.3), "R": lognormal(3, 0.25), "m": lognormal(1, 0.05)}
    return problem(func, dict.fromkeys(["h1", "h2", "h3"], (0.8, 3.0)), uncertain, 0.001)


def noisy_cantilever() -> Problem:
    def func(w, t, R, E, X, Y, first, second):
        cost, strength, stiffness = beam(w, t, R, E, X, Y)
        return cost, strength + 600 * first, stiffness + 0.04 * second

    return problem(func, {"w": (1.5, 4), "t": (2, 5)}, BEAM, 0.01, noises=2)


def stock_tube() -> Problem:
    """A strut of a stock size and one of three alloys, under a load that has a discrete part."""

    def func(size, alloy, wall, dead, crates, strength, modulus, bow):
        price, fy, E = np.array([[1, 235, 210], [1.25, 355, 210], [1.1, 240, 70]])[
            alloy.astype(int)
        ].T
        area = np.pi * size * wall
        load = 1000 * (dead + 12 * crates)
        euler = np.pi**2 * 1000 * E * modulus * area * size**2 / 8 / 3000**2
        return price * area, fy * strength - load / area * (1 + 4 * bow / size), euler / load - 1.2

    uncertain = {
        "dead": stats.norm(100, 10),
        "crates": stats.binom(8, 0.4),
        "strength": lognormal(1.1, 0.08),
        "modulus": stats.norm(1, 0.04),
        "bow": (0, 8),
    }
    sizes = {
        "size": [60, 76, 89, 102, 114, 140],
        "alloy": ["mild", "high", "light"],
        "wall": (2.5, 9),
    }
    return problem(func, sizes, uncertain, 0.001)


def truss() -> Problem:
    """Six bars in a row of joints, each with its own tolerance."""
    forces = np.array([[1.0, 0.2], [0.8, 0.6], [0.5, 1.0], [1.2, 0.1], [0.3, 0.9], [0.7, 0.7]])

    def func(*x):
        x = np.array(x)
        areas = x[:6] * x[6:12]
        loads = forces @ x[12:14]
        sag = (loads * forces[:, :1] / areas).sum(axis=0) / x[14]
        return [1, 1.4, 1, 1.4, 1, 2] @ x[:6], 3.5 - sag, x[15] - (loads / areas)[2]

    uncertain = {f"e{i}": stats.norm(1, 0.03) for i in range(6)}
    uncertain |= {"P": lognormal(1, 0.15), "Q": stats.gumbel_r(0.9, 0.15)}
    uncertain |= {"E": lognormal(1, 0.05), "R": lognormal(1.3, 0.1)}
    return problem(func, {f"A{i}": (0.5, 5) for i in range(6)}, uncertain, 1e-4)


def absorber() -> Problem:
    """A tuned mass on a machine, whose response is the larger of those at two speeds."""

    def func(mass, tuning, damping, drift, wear, force, low, high):
        f = tuning * drift
        z = damping * wear
        r = np.array([low, high])
        inner = f**2 - r**2 + 2j * z * f * r
        response = inner / ((1 - r**2 + 0.04j * r) * inner - mass * r**2 * (inner + r**2))
        return mass + 0.05 * damping, 6 - force * np.abs(response).max(axis=0)

    uncertain = {
        "drift": stats.norm(1, 0.02),
        "wear": lognormal(1, 0.1),
        "force": lognormal(1, 0.08),
        "low": stats.norm(0.9, 0.01),
        "high": stats.norm(1.05, 0.01),
    }
    sizes = {"mass": (0.02, 0.25), "tuning": (0.75, 1.1), "damping": (0.05, 0.35)}
    return problem(func, sizes, uncertain, 0.01)


def wall() -> Problem:
    """An insulated wall with 40 conductivities. The solver fails if it is both thin and hot."""
    weights = np.exp(-np.arange(20) / 6)
    weights /= weights.sum()

    def func(inner, outer, heat, *k):
        k = np.exp(0.35 * np.array(k))
        resistance = inner / (weights @ k[:20]) + 0.6 * outer / (weights @ k[20:])
        between = heat * (0.1 + 0.6 * outer / (weights @ k[20:])) / (0.1 + resistance)
        margins = np.array([0.55 - heat / (0.1 + resistance), 0.62 - between])
        return 3 * inner + outer + 1, *np.where(heat > 2 * inner + 0.4, np.nan, margins)

    uncertain = {"heat": stats.norm(1, 0.06)} | {f"k{i}": stats.norm() for i in range(40)}
    return problem(func, {"inner": (0.2, 3), "outer": (0.2, 4)}, uncertain, 0.001)


TUNING = {
    "Youn and Choi": youn_and_choi,
    "Lee and Jung, wavy": lee_and_jung,
    "Cantilever": cantilever,
    "Short column": short_column,
    "Pond, kinked": pond,
    "Stepped beam": stepped_beam,
    "Noisy cantilever": noisy_cantilever,
    "Stock tube": stock_tube,
}
HELD_BACK = {"Truss": truss, "Absorber, kinked": absorber, "Wall, with failures": wall}
PROBLEMS = TUNING | HELD_BACK
