"""Example 2: the price of an Asian option under Heston's volatility, by four estimators."""

import os

if __name__ == "__main__":  # efficiency is in CPU time, to which idle threads would add
    for library in ("NUMBA", "OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple, TypeVar

import numpy as np
from _common import QUICK_SPLITS, SPLITS, aligned, beside, options, print_table, row, save, shares
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from tqdm import tqdm

import gas
from gas.examples import heston

T = TypeVar("T")
H = 1e-3
PAPER_AS = (0.556, 0.056, 0.054, 0.051, 0.050, 0.049, 0.047, 0.047, 0.045, 0.045)
PAPER_GAS = (0.981, 0.003, 0.003, 0.003, 0.002, 0.002, 0.002, 0.002, 0.001, 0.001)


class Setting(NamedTuple):
    """The sizes of the experiment; by default the paper's."""

    n: int = 10_000
    repeats: int = 40
    degrees: Sequence[int] = (1, 2, 3, 4)
    splits: Sequence[tuple[int, int]] = SPLITS
    sigmas: Sequence[float] = (0.01, 0.05, 0.1, 0.15, 0.2)
    rhos: Sequence[float] = (-0.99, -0.9, -0.5, 0.0, 0.5, 0.9, 0.99)


QUICK = Setting(400, 4, (1, 2), QUICK_SPLITS, (0.1,), (0.5,))


def timed(func: Callable[..., T], *args: Any, **keywords: Any) -> tuple[T, float]:
    """A call's result and its CPU seconds."""
    start = process_time()
    return func(*args, **keywords), process_time() - start


def true_price(model: gas.Model, n: int) -> gas.Estimate:
    """The price from 16·n rotated Sobol' points. It also compiles all that is timed later."""
    gas.active_subspace(model, m1=n, h=H, rng=0)
    subspace = gas.global_active_subspace(model, m1=1024, m2=2, sampler="random", rng=0)
    return gas.estimate_mean(model, subspace, n=2 ** (n - 1).bit_length(), repeats=16, rng=0)


def monte_carlo(model: gas.Model, setting: Setting, rng: Any) -> np.ndarray:
    """The plain mean of each of `repeats` samples."""
    return np.array(
        [model(model.sample(setting.n, rng=rng)).mean() for _ in range(setting.repeats)]
    )


def full_pce(model: gas.Model, degree: int, setting: Setting, rng: Any) -> np.ndarray:
    """The constant term of each of `repeats` expansions in all the inputs."""
    samples = (model.sample(setting.n, rng=rng) for _ in range(setting.repeats))
    return np.array([gas.PolynomialChaos.fit(z, model(z), degree=degree).mean for z in samples])


def reduced_pce(
    model: gas.Model, subspace: gas.Subspace, degree: int, setting: Setting, rng: Any
) -> np.ndarray:
    """The constant term of each of `repeats` expansions in the active direction."""
    n, repeats = setting.n, setting.repeats
    return gas.estimate_mean(
        model, subspace, n=n, degree=degree, repeats=repeats, sampler="random", rng=rng
    ).replicates


def compare_spectra(setting: Setting) -> None:
    """The paper's table of the shares of λ and Γ."""
    model, n, seeds = heston(), setting.n, range(max(setting.repeats // 4, 2))
    local = [gas.active_subspace(model, m1=n, h=H, rng=seed).eigenvalues for seed in seeds]
    found = [
        gas.global_active_subspace(model, m1=n, gamma_m2=10, sampler="random", rng=seed).gammas
        for seed in seeds
    ]
    rows = beside("AS", PAPER_AS, list(map(shares, local)))
    rows += beside("GAS", PAPER_GAS, list(map(shares, found)))
    print_table("Shares of λ (AS) and of Γ (GAS)", ["", *range(1, 11)], rows)


def compare_by_degree(setting: Setting, out: Path) -> None:
    """The first eigenvectors, and MSE and efficiency against the degree."""
    model, n, rng = heston(), setting.n, np.random.default_rng(2)
    price = true_price(model, 16 * n)
    print(f"\nTrue price: {price.value:.5f} ± {price.standard_error:.5f}")
    find = {"m1": n, "sampler": "random", "rng": 1}
    local, local_time = timed(gas.active_subspace, model, m1=n, h=H, rng=1)
    wide, wide_time = timed(gas.active_subspace, model, m1=n, h=0.1, rng=1)
    found, gamma_time = timed(gas.global_active_subspace, model, gamma_m2=10, **find)
    _, b_time = timed(gas.global_active_subspace, model, gamma_m1=0, **find)

    runs = {"MC": [timed(monte_carlo, model, setting, rng)] * len(setting.degrees)}
    runs["PCE"] = [timed(full_pce, model, p, setting, rng) for p in setting.degrees]
    for name, subspace in (("AS_PCE", local), ("GAS_PCE", found), ("AS_PCE, h = 0.1", wide)):
        runs[name] = [timed(reduced_pce, model, subspace, p, setting, rng) for p in setting.degrees]
    mse = {k: np.array([np.mean((e - price.value) ** 2) for e, _ in v]) for k, v in runs.items()}
    setup = {"AS_PCE": local_time, "GAS_PCE": b_time, "AS_PCE, h = 0.1": wide_time}
    seconds = {k: np.array([t for _, t in v]) + setup.get(k, 0.0) for k, v in runs.items()}
    seconds["GAS_PCE with Γ"] = seconds["GAS_PCE"] - b_time + gamma_time
    efficiency = {k: 1 / (t * mse[k.removesuffix(" with Γ")]) for k, t in seconds.items()}
    for title, table, style in (
        ("MSE", mse, ".1e"),
        ("CPU seconds", seconds, ".2f"),
        ("Efficiency, 1 / (seconds × MSE)", efficiency, ",.0f"),
    ):
        print_table(
            title, ["degree", *setting.degrees], (row(k, v, style) for k, v in table.items())
        )

    figure = Figure((11, 3.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    first = found.eigenvectors[:, 0]
    left.plot(range(1, 11), aligned(local.eigenvectors[:, 0], first), "C2o-", label="AS")
    left.plot(range(1, 11), first, "C3o-", label="GAS")
    left.plot(range(1, 11), aligned(wide.eigenvectors[:, 0], first), "C4o-", label="AS, h = 0.1")
    left.set(title="First eigenvector", xlabel="time step", xticks=range(1, 11))
    left.legend()
    for ax, title, table in ((middle, "MSE", mse), (right, "Efficiency", efficiency)):
        for name, values in table.items():
            ax.semilogy(setting.degrees, values, "o-", label=name)
        ax.set(title=title, xlabel="degree", xticks=setting.degrees)
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    save(figure, out / "example2_degrees.png")


def ratios(sigma: float, rho: float, setting: Setting, rng: Any) -> tuple[np.ndarray, float]:
    """GAS_PCE over AS_PCE (splits, 3) in MSE, efficiency and unexplained variance, at degree 3.

    The second result is the true price's squared error over the smallest MSE.
    """
    model = heston(v0=0.025, theta=0.025, kappa=3.0, sigma=sigma, rho=rho)
    price, scores = true_price(model, setting.n), []
    subspaces = [timed(gas.active_subspace, model, m1=setting.n, h=H, dim=1, rng=rng)]
    find = {"gamma_m1": 0, "dim": 1, "sampler": "random", "rng": rng}
    for m1, m2 in setting.splits:
        subspaces.append(timed(gas.global_active_subspace, model, m1=m1, m2=m2, **find))
    for subspace, setup in subspaces:
        estimates, seconds = timed(reduced_pce, model, subspace, 3, setting, rng)
        mse = np.mean((estimates - price.value) ** 2)
        # The expected MSE is proportional to this, which has far less sampling error.
        left_out = gas.fit_surrogate(model, subspace, n=4 * setting.n, rng=0).unexplained
        scores.append((mse, 1 / ((setup + seconds) * mse), left_out))
    table = np.array(scores)
    return table[1:] / table[0], price.standard_error**2 / table[:, 0].min()


def compare_by_volatility(setting: Setting, out: Path) -> None:
    """The heat maps over σ and ρ, for each split of M1·M2."""
    rng, sigmas, rhos = np.random.default_rng(3), setting.sigmas, setting.rhos
    pairs = tqdm(list(itertools.product(sigmas, rhos)), "heat maps", leave=False, disable=None)
    cells = [ratios(sigma, rho, setting, rng) for sigma, rho in pairs]
    grids = np.array([cell for cell, _ in cells]).transpose(1, 2, 0)
    print(f"\nThe true prices' errors add at most {max(e for _, e in cells):.1%} to any MSE.")
    rows = []
    for (m1, m2), maps in zip(setting.splits, grids, strict=True):
        wins = (maps[0] < 1, maps[1] > 1, maps[2] < 1)
        texts = (
            f"{won.sum()} of {won.size} ({values.min():.3g} to {values.max():.3g})"
            for won, values in zip(wins, maps, strict=True)
        )
        rows.append([f"{m1:,}, {m2}", *texts])
        figure = Figure((12, 3.1), layout="constrained")
        figure.suptitle(f"GAS_PCE / AS_PCE with M1 = {m1:,}, M2 = {m2}: blue favours GAS")
        panels = {"MSE": "RdBu_r", "Efficiency": "RdBu", "Unexplained variance": "RdBu_r"}
        for ax, values, title in zip(figure.subplots(1, 3), maps, panels, strict=True):
            grid = values.reshape(len(sigmas), len(rhos))
            ax.imshow(
                grid, cmap=panels[title], norm=LogNorm(0.01, 100), origin="lower", aspect="auto"
            )
            for (i, j), value in np.ndenumerate(grid):
                colour = "black" if 0.06 < value < 16 else "white"
                text = f"{value:.2g}" if value < 10 else f"{value:.0f}"
                ax.text(j, i, text, ha="center", va="center", color=colour, size=9)
            ax.set_xticks(range(len(rhos)), [f"{rho:g}" for rho in rhos])
            ax.set_yticks(range(len(sigmas)), [f"{sigma:g}" for sigma in sigmas])
            ax.set(title=title, xlabel="ρ", ylabel="σ")
        save(figure, out / f"example2_heat_m2_{m2}.png")
    heading = ["M1, M2", "MSE", "efficiency", "unexplained variance"]
    print_table("Cells that GAS_PCE wins, and the range of its ratio to AS_PCE", heading, rows)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables and write the figures."""
    out, quick = options(__doc__, argv)
    setting = QUICK if quick else Setting()
    compare_spectra(setting)
    compare_by_degree(setting, out)
    compare_by_volatility(setting, out)


if __name__ == "__main__":
    main()
