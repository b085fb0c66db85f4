"""The four models of Yue and Ökten's paper, each compiled with Numba.

A compiled model gets no random generator, since threads would then decide its noise. The two
stochastic models here seed their noise from the bits of the point instead: the same point gives
the same value, and any other point gives independent noise.
"""

import functools
import math
import numbers
from typing import Any

import numba
import numpy as np

from gas._base.checks import MAX_INPUTS, one_of, real_array, whole_number
from gas._model.model import Model

__all__ = ["ebola", "heston", "quadratic", "ridge"]

_jit = numba.njit(fastmath=True, error_model="numpy")

# From Diaz, Constantine, Kalmbach, Jones and Pankavich (2018), as the paper gives them.
_LIBERIA = {
    "beta1": (0.1, 0.4),
    "beta2": (0.1, 0.4),
    "beta3": (0.05, 0.2),
    "rho1": (0.41, 1.0),
    "gamma1": (0.0276, 0.1702),
    "gamma2": (0.081, 0.21),
    "omega": (0.25, 0.5),
    "psi": (0.0833, 0.7),
}
_COUNTRIES = {
    "liberia": _LIBERIA,
    "sierra leone": _LIBERIA | {"gamma1": (0.0275, 0.1569), "gamma2": (0.1236, 0.384)},
}


@_jit
def _next_state(state: np.uint64) -> np.uint64:
    """Hash `state` by SplitMix64 (Steele, Lea and Flood 2014), to give the next random state."""
    state += np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@_jit
def _hash(x: np.ndarray) -> np.uint64:
    """Hash the bits of a point (d,), to seed its noise."""
    state = np.uint64(0)
    for value in x:
        state = _next_state(state ^ np.float64(value).view(np.uint64))
    return state


@_jit
def _two_normals(state: np.uint64) -> tuple[float, float]:
    """Give two independent standard normals from the two halves of `state`, by Box–Muller."""
    radius = math.sqrt(-2.0 * math.log(((state >> np.uint64(32)) + 0.5) * 2.0**-32))
    angle = (state & np.uint64(0xFFFFFFFF)) * (2.0 * math.pi * 2.0**-32)
    return radius * math.cos(angle), radius * math.sin(angle)


def _checked_number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    is_finite = isinstance(value, numbers.Real) and math.isfinite(value)
    if not (is_finite and low <= float(value) <= high):
        raise ValueError(f"{name} must be a finite number in [{low:g}, {high:g}]; got {value!r}")
    return float(value)


def quadratic(*, sigma: float = 0.1, rotation: Any = None, seed: int = 0) -> Model:
    """Example 1: Σⱼ √aⱼ (Qᵀz)ⱼ² plus normal noise, on 10 standard normal inputs.

    log₁₀ a is 2, −1, −1.5, ..., −5, so the columns of Q are the true directions, in order.

    Parameters
    ----------
    sigma : float
        The standard deviation of the noise.
    rotation : array (10, 10), optional
        The orthogonal matrix Q; by default a random one drawn from `seed`.
    seed : int
        The seed of the default `rotation`.
    """
    sigma = _checked_number("sigma", sigma)
    if rotation is None:
        rotation = np.linalg.qr(np.random.default_rng(seed).standard_normal((10, 10)))[0]
    q = real_array("rotation", rotation)
    if q.shape != (10, 10) or not np.allclose(q.T @ q, np.eye(10)):
        raise ValueError("rotation must be an orthogonal matrix of shape (10, 10)")
    matrix = (q * np.sqrt(10.0 ** np.append(2.0, np.linspace(-1, -5, 9)))) @ q.T

    @_jit
    def noisy_quadratic(z: np.ndarray) -> float:
        total = sigma * _two_normals(_hash(z))[0]
        for i in range(10):
            for j in range(10):
                total += z[i] * matrix[i, j] * z[j]
        return total

    return Model(noisy_quadratic, 10, vectorized=False)


@_jit
def _asian_payoff(z: np.ndarray, market: tuple[float, ...], paths: int) -> float:
    """Average the discounted payoff over variance `paths`, for the price's increments `z` (d,)."""
    s0, strike, v0, r, kappa, theta, sigma, rho, maturity = market
    dt = maturity / len(z)
    rho_c = math.sqrt(1.0 - rho * rho)  # the weight of the variance's independent noise
    state = _hash(z)
    next_noise = total = 0.0
    for _ in range(paths):
        price = s0
        variance = v0
        price_sum = 0.0
        for i in range(len(z)):
            if i % 2:  # normals come in pairs, so every second step uses the one left over
                noise = next_noise
            else:
                state = _next_state(state)
                noise, next_noise = _two_normals(state)
            sd = math.sqrt(variance * dt)
            price *= 1.0 + r * dt + sd * z[i]
            variance += kappa * (theta - variance) * dt + sigma * sd * (rho * z[i] + rho_c * noise)
            variance = max(variance, 0.0)
            price_sum += price
        total += max(price_sum / len(z) - strike, 0.0)
    return math.exp(-r * maturity) * total / paths


@functools.lru_cache(maxsize=64)
def _asian_option(market: tuple[float, ...], paths: int) -> Any:
    """Bind the parameters. The cache saves compiling the same option again."""

    @_jit
    def asian_option(z: np.ndarray) -> float:
        return _asian_payoff(z, market, paths)

    return asian_option


def heston(
    *,
    d: int = 10,
    s0: float = 100.0,
    strike: float = 100.0,
    v0: float = 0.04,
    r: float = 0.03,
    kappa: float = 2.0,
    theta: float = 0.04,
    sigma: float = 0.09,
    rho: float = 0.9,
    maturity: float = 1.0,
    paths: int = 10,
) -> Model:
    """Example 2: the discounted payoff of an arithmetic Asian call under Heston's volatility.

    The inputs are the standard normal increments that drive the price. The price takes Euler
    steps, and the variance is truncated at 0. With the defaults the mean is 5.6867.

    Parameters
    ----------
    d : int
        The number of time steps, and of inputs.
    s0, strike, r, maturity : float
        The initial price, the strike, the interest rate and the time to expiry.
    v0, kappa, theta, sigma, rho : float
        The variance's initial value, rate of reversion, long-run level, volatility, and
        correlation with the price.
    paths : int
        How many fresh variance paths each call averages, which is the model's noise.
    """
    market = (
        _checked_number("s0", s0),
        _checked_number("strike", strike),
        _checked_number("v0", v0),
        _checked_number("r", r, -math.inf),
        _checked_number("kappa", kappa),
        _checked_number("theta", theta),
        _checked_number("sigma", sigma),
        _checked_number("rho", rho, -1.0, 1.0),
        _checked_number("maturity", maturity),
    )
    func = _asian_option(market, whole_number("paths", paths))
    return Model(func, whole_number("d", d, 1, MAX_INPUTS), vectorized=False)


def ridge(*, d: int | None = None, theta: Any = None, seed: int = 0) -> Model:
    """Example 3: 1 if θᵀz > 0 and else 0, on standard normal inputs.

    Parameters
    ----------
    d : int, optional
        The number of inputs: the length of `theta`, or else 10.
    theta : array (d,), optional
        By default a standard normal vector drawn from `seed`.
    seed : int
        The seed of the default `theta`.
    """
    if theta is None:
        size = 10 if d is None else whole_number("d", d, 1, MAX_INPUTS)
        theta = np.random.default_rng(seed).standard_normal(size)
    weights = real_array("theta", theta).copy()
    if weights.ndim != 1 or d not in (None, len(weights)):
        raise ValueError(f"theta must be a vector of length d; got shape {weights.shape}")
    if not (np.isfinite(weights).all() and weights.any()):
        raise ValueError(f"theta must be finite and not zero; got {weights}")

    @_jit
    def half_space(z: np.ndarray) -> float:
        total = 0.0
        for i in range(len(z)):
            total += weights[i] * z[i]
        return 1.0 if total > 0.0 else 0.0

    return Model(half_space, len(weights), vectorized=False)


@_jit
def _reproduction_number(x: np.ndarray) -> float:
    beta1, beta2, beta3, rho1, gamma1, gamma2, omega, psi = x
    return (beta1 + beta2 * rho1 * gamma1 / omega + beta3 / gamma2 * psi) / (gamma1 + psi)


def ebola(*, country: str = "Liberia") -> Model:
    """Example 4: the basic reproduction number R₀ of an Ebola model, on 8 uniform inputs.

    Parameters
    ----------
    country : {"Liberia", "Sierra Leone"}
        The country whose ranges the inputs have.
    """
    key = str(country).lower().replace("_", " ").replace("-", " ")
    inputs = _COUNTRIES[one_of("country", key, tuple(_COUNTRIES))]
    return Model(_reproduction_number, inputs, vectorized=False)
