"""Calibrate the Lotka–Volterra equations to real counts of pelts, and forecast the next years.

    python examples/lynx_and_hare.py

The counts, in thousands, are the Hudson's Bay Company's for 1900 to 1920. The priors and the
published posterior are those of posteriordb's ``hudson_lynx_hare-lotka_volterra``.
"""

import argparse

import numpy as np
from scipy import integrate, stats

import gas

HARE = [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1, 40.3, 57, 76.6, 52.3, 19.5]
HARE += [11.2, 7.6, 14.6, 16.2, 24.7]
LYNX = [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4, 8, 12.3, 19.5, 45.7, 51.1, 29.7]
LYNX += [15.8, 9.7, 10.1, 8.6]
YEARS = [*range(1900, 1921), 1923]

RATE = stats.truncnorm(-2, np.inf, 1, 0.5)
COUPLING = stats.truncnorm(-1, np.inf, 0.05, 0.05)
COUNT = stats.lognorm(1, scale=10)
PRIORS = {
    "hare growth": RATE,
    "predation": COUPLING,
    "lynx decline": RATE,
    "lynx growth": COUPLING,
    "first hares": COUNT,
    "first lynx": COUNT,
}
OUTPUTS = [f"{animal}_{year}" for animal in ("hare", "lynx") for year in YEARS[:-1]]
OUTPUTS += ["later hares", "later lynx"]
PUBLISHED_MEANS = np.array([0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936])
PUBLISHED_DEVIATIONS = np.array([0.0631, 0.00415, 0.0894, 0.00353, 2.92, 0.531])


def populations(x: np.ndarray) -> np.ndarray:
    """The hares and the lynx in each year with a count, and then both in the last of the years."""
    growth, predation, decline, feeding, *first = x

    def rates(logs: np.ndarray, _: float) -> list[float]:
        hares, lynx = np.exp(logs)
        return [growth - predation * lynx, feeding * hares - decline]

    counts = np.exp(integrate.odeint(rates, np.log(first), YEARS, mxstep=5000))
    return np.append(counts[:-1].T, counts[-1])


def calibrate(budget: int, seed: int) -> gas.Posterior:
    model = gas.Model(populations, PRIORS, outputs=OUTPUTS, vectorized=False)
    # The published model takes the errors to be independent. Left to decide, the residuals say that
    # they are correlated, and the posterior is wider.
    aim = gas.aim.posterior({"hare_*": HARE, "lynx_*": LYNX}, relative=True, correlated=False)
    return gas.analyze(model, budget=budget, aim=aim, rng=seed).posterior()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    posterior = calibrate(args.budget, args.seed)
    print(posterior)
    print(posterior.probability(above={"later hares": 70}))
    draws = posterior.sample(4000, rng=0)
    shift = np.abs((draws.mean(axis=0) - PUBLISHED_MEANS) / PUBLISHED_DEVIATIONS).max()
    ratios = draws.std(axis=0) / PUBLISHED_DEVIATIONS
    print(f"The means are within {shift:.2f} standard deviations of the published ones.")
    print(f"The deviations are {ratios.min():.2f} to {ratios.max():.2f} times the published ones.")


if __name__ == "__main__":
    main()
