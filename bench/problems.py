"""Test functions with known subspaces or means, for the accuracy benchmark."""

from collections.abc import Callable, Iterable

import numpy as np

import gas

Link = Callable[[np.ndarray], np.ndarray]

# Each is (dimension, link), a function of rotated coordinates w with unit variance.
SMOOTH: dict[str, tuple[int, Link]] = {
    "exp(w₁)": (1, lambda w: np.exp(w[0])),
    "w₁²": (1, lambda w: w[0] ** 2),
    "sin(3w₁)": (1, lambda w: np.sin(3 * w[0])),
    "1/(1 + w₁²)": (1, lambda w: 1 / (1 + w[0] ** 2)),
    "max(w₁ − ½, 0)": (1, lambda w: np.maximum(w[0] - 0.5, 0)),
    "max(w₁ − 2, 0)": (1, lambda w: np.maximum(w[0] - 2, 0)),
    "abs(w₁)": (1, lambda w: np.abs(w[0])),
    "sin(w₁) + w₂²/2": (2, lambda w: np.sin(w[0]) + w[1] ** 2 / 2),
    "w₁w₂": (2, lambda w: w[0] * w[1]),
    "3w₁ + w₂²": (2, lambda w: 3 * w[0] + w[1] ** 2),
    "max(w₁, w₂)": (2, lambda w: np.maximum(w[0], w[1])),
    "w₁w₂ + tanh(2w₃)": (3, lambda w: w[0] * w[1] + np.tanh(2 * w[2])),
}
JUMPS: dict[str, tuple[int, Link]] = {
    "1{w₁ > 0}": (1, lambda w: 1.0 * (w[0] > 0)),
    "1{abs(w₁) > 1}": (1, lambda w: 1.0 * (np.abs(w[0]) > 1)),
    "floor(w₁)": (1, lambda w: np.floor(w[0])),
    "1{w₁ > 0} + w₂/2": (2, lambda w: (w[0] > 0) + w[1] / 2),
}
LINKS = SMOOTH | JUMPS | {"w₁": (1, lambda w: w[0])}


def ridge(name: str, d: int, space: str, sigma: float, seed: int) -> tuple[gas.Model, np.ndarray]:
    """A ridge function along random directions, with noise `sigma`, and those directions."""
    dim, link = LINKS[name]
    generator = np.random.default_rng([seed, d])
    directions = np.linalg.qr(generator.standard_normal((d, dim)))[0]

    def func(x: np.ndarray) -> np.ndarray:
        noise = sigma * generator.standard_normal(len(x)) if sigma else 0.0
        return link((x @ directions).T) + noise

    return gas.Model(func, d if space == "normal" else [(-(3**0.5), 3**0.5)] * d), directions


def otl_circuit() -> gas.Model:
    """The midpoint voltage of a push-pull circuit (Ben-Ari and Steinberg 2007)."""

    def voltage(x: np.ndarray) -> np.ndarray:
        rb1, rb2, rf, rc1, rc2, beta = x.T
        gain = beta * (rc2 + 9)
        base = 12 * rb2 / (rb1 + rb2) + 0.74
        return (base * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)

    return gas.Model(voltage, [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)])


def sine(found: np.ndarray, truth: np.ndarray) -> float:
    """The sine of the largest angle between the leading columns of `found` and `truth`."""
    found = found[:, : truth.shape[1]]
    return float(np.linalg.norm(truth - found @ (found.T @ truth), 2))


def fresh_error(surrogate: gas.Surrogate, model: gas.Model, n: int = 100_000) -> float:
    """The share of the variance that a surrogate misses on new points."""
    x = model.sample(n, rng=12345)
    y = model(x)
    return float(np.mean((surrogate(x) - y) ** 2) / y.var())


def table(heading: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
