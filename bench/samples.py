"""Print how well tables of runs are fitted. Run it as ``python bench/samples.py``."""

import time
import warnings
from collections.abc import Callable

import numpy as np

import gas

SEEDS = 5
FRESH = 5000


def mostly_linear(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a + 0.12 * b**2 + 0.1 * a * b + 0.03 * a**3


def cubic(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a + 0.5 * b**2 + 0.3 * a * b + 0.1 * a**3


# The response along two random directions, the rows, the inputs and the noise.
TABLES: dict[str, tuple[Callable[..., np.ndarray], int, int, float]] = {
    "Mostly linear": (mostly_linear, 1400, 18, 0.12),
    "Cubic": (cubic, 2000, 20, 0.1),
    "Cubic, small": (cubic, 240, 50, 0.2),
    "Mostly linear, small": (mostly_linear, 240, 50, 0.2),
    "Linear, small": (lambda a, b: a, 240, 50, 0.5),
    "Noise alone": (lambda a, b: 0 * a, 240, 50, 1.0),
}


def measure(
    link: Callable[..., np.ndarray], n: int, d: int, noise: float, seed: int
) -> list[float]:
    """The errors of a plane and the surrogate on fresh rows, the reported one, and the seconds."""
    rng = np.random.default_rng(seed)
    directions = np.linalg.qr(rng.normal(size=(d, 2)))[0]
    x = rng.uniform(-(3**0.5), 3**0.5, size=(n + FRESH, d))
    y = link(*(x @ directions).T) + noise * rng.normal(size=len(x))
    began = time.process_time()
    surrogate = gas.analyze_samples(x[:n], y[:n], rng=seed, predictor=False).surrogate
    seconds = time.process_time() - began
    terms = np.column_stack([np.ones(len(x)), x])
    plane = terms[n:] @ np.linalg.lstsq(terms[:n], y[:n])[0]
    errors = [np.mean((values - y[n:]) ** 2) / y[n:].var() for values in (plane, surrogate(x[n:]))]
    return [*errors, surrogate.unexplained, seconds]


def coverage(repeats: int = 100) -> str:
    """How often the interval holds the mean of exp(x1 + x2) + sin(9·x3) / 10 on the unit cube."""
    exact, covered, ratios = (np.e - 1) ** 2 + (1 - np.cos(9)) / 90, 0, []
    for seed in range(repeats):
        x = np.random.default_rng(seed).uniform(size=(100, 3))
        y = np.exp(x[:, 0] + x[:, 1]) + np.sin(9 * x[:, 2]) / 10
        mean = gas.analyze_samples(x, y, [(0, 1)] * 3, dim=1, rng=seed, predictor=False).mean
        low, high = mean.interval()
        covered += low <= exact <= high
        ratios.append(y.std(ddof=1) / np.sqrt(len(y)) / mean.standard_error)
    return (
        f"The 95% interval held the mean in {covered} of {repeats} tables, with a standard error "
        f"{np.median(ratios):.0f} times smaller than the plain average's."
    )


def main() -> None:
    warnings.simplefilter("ignore", gas.AnalysisWarning)
    measure(cubic, 50, 2, 0.1, 0)  # loads the compiled kernels
    print("| Response | Rows × inputs | Linear fit | Surrogate | `unexplained` | CPU seconds |")
    print("|---|---|---|---|---|---|")
    for name, (link, n, d, noise) in TABLES.items():
        *shares, seconds = np.mean([measure(link, n, d, noise, s) for s in range(SEEDS)], axis=0)
        cells = [name, f"{n:,} × {d}", *(f"{share:.1%}" for share in shares), f"{seconds:.1f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
    print(coverage())


if __name__ == "__main__":
    main()
