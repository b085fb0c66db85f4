"""Example 1: how noise spoils the spectrum and the directions of a quadratic, for AS and GAS."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from _common import QUICK_SPLITS, SPLITS, aligned, options, print_table, row, save, sine
from matplotlib.figure import Figure

import gas
from gas.examples import quadratic

ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 10)))[0]
STEPS = (1e-1, 1e-3, 1e-5)


def compare(
    name: str,
    clean: gas.Subspace,
    variants: dict[str, Callable[..., gas.Subspace]],
    models: dict[float, gas.Model],
    seeds: int,
    path: Path,
) -> None:
    """Tabulate and plot each variant of one method against its own result without noise."""
    figure = Figure((3.6 * len(models), 7.5), layout="constrained")
    axes = figure.subplots(3, len(models), sharex=True, sharey="row", squeeze=False)
    errors: dict[str, list[float]] = {label: [] for label in variants}
    for column, (sigma, model) in zip(axes.T, models.items(), strict=True):
        shown = {"no noise": clean}
        for label, find in variants.items():
            found = [find(model, rng=seed) for seed in range(seeds)]
            shown[label] = found[0]
            for k in range(2):
                angles = [sine(s.eigenvectors[:, k], clean.eigenvectors[:, k]) for s in found]
                errors[label].append(float(np.median(angles)))
        for (label, s), style in zip(shown.items(), ("k.-", "o:", "s:", "^:"), strict=True):
            curves = [s.eigenvalues if s.gammas is None else s.gammas]
            curves += [aligned(s.eigenvectors[:, k], clean.eigenvectors[:, k]) for k in range(2)]
            for ax, curve in zip(column, curves, strict=True):
                ax.plot(range(1, 11), curve, style, label=label, fillstyle="none")
        column[0].set(title=f"σ = {sigma:g}", yscale="log")
        column[2].set(xlabel="index", xticks=range(1, 11))
    spectrum = "eigenvalue" if clean.gammas is None else "Γ"
    for ax, label in zip(axes[:, 0], (spectrum, "eigenvector 1", "eigenvector 2"), strict=True):
        ax.set_ylabel(label)
    figure.legend(handles=axes[0, 0].lines, loc="outside upper center", ncols=4, title=name)
    save(figure, path)
    print_table(
        f"{name}: sine of the angle to its noise-free eigenvector, median of {seeds} seeds",
        ["", *(f"u{k}, σ = {sigma:g}" for sigma in models for k in (1, 2))],
        (row(label, values) for label, values in errors.items()),
    )
    first, second = (sine(clean.eigenvectors[:, k], ROTATION[:, k]) for k in range(2))
    print(f"\nWithout noise, the sines to the true directions are {first:.3f} and {second:.3f}.")


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables and write the figures."""
    out, quick = options(__doc__, argv)
    n, splits, seeds = (400, QUICK_SPLITS, 1) if quick else (10_000, SPLITS, 9)
    sigmas = (0.1,) if quick else (0.01, 0.1, 1.0)
    models = {sigma: quadratic(sigma=sigma, rotation=ROTATION) for sigma in sigmas}
    exact = quadratic(sigma=0.0, rotation=ROTATION)

    clean = gas.active_subspace(exact, m1=10 * n, h=1e-6, rng=100)
    variants: dict[str, Callable[..., gas.Subspace]]
    variants = {f"h = {h:g}": partial(gas.active_subspace, m1=n, h=h) for h in STEPS}
    compare("AS", clean, variants, models, seeds, out / "example1_as.png")

    find = partial(gas.global_active_subspace, gamma_m1=n, gamma_m2=10, sampler="random")
    clean = find(exact, m1=10 * n, m2=10, gamma_m1=10 * n, rng=100)
    variants = {f"M1 = {m1:,}, M2 = {m2}": partial(find, m1=m1, m2=m2) for m1, m2 in splits}
    compare("GAS", clean, variants, models, seeds, out / "example1_gas.png")


if __name__ == "__main__":
    main()
