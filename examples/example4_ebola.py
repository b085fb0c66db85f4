"""Example 4: what drives the reproduction number of an Ebola model, by AS and by GAS."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from _common import aligned, beside, options, print_table, save, shares, sine
from matplotlib.figure import Figure

import gas
from gas import plots
from gas.examples import ebola

# The paper's table, for Liberia.
PAPER_SHARES = {
    "AS": np.array([0.769, 0.198, 0.018, 0.010, 0.004, 0.000, 0.000, 0.000]),
    "GAS": np.array([0.797, 0.132, 0.040, 0.019, 0.008, 0.003, 0.001, 0.000]),
}
PAPER_VECTORS = {
    "AS": np.array([0.385, 0.062, 0.340, 0.043, -0.252, -0.298, -0.038, -0.759]),
    "GAS": np.array([0.464, 0.077, 0.490, 0.055, -0.251, -0.389, -0.046, -0.565]),
}


def draw(title: str, model: gas.Model, subspace: gas.Subspace, n: int, path: Path) -> None:
    """The spectrum, the first eigenvector, and the summary plots of n runs."""
    figure = Figure((9, 6.4), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(2, 2)
    plots.spectrum(subspace, ax=axes[0, 0])
    plots.weights(subspace, ax=axes[0, 1])
    for dim, ax in enumerate(axes[1], 1):
        surrogate = gas.fit_surrogate(model, subspace.with_dim(dim), n=n, sampler="random", rng=0)
        plots.summary(surrogate, ax=ax)
    axes[1, 0].set_ylabel("R0")
    save(figure, path)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables and write the figures."""
    out, quick = options(__doc__, argv)
    n, seeds = (1_000, 2) if quick else (10_000, 40)
    methods = {
        "AS": partial(gas.active_subspace, m1=n, h=1e-3, dim=1),
        "GAS": partial(
            gas.global_active_subspace, m1=n // 10, m2=10, gamma_m1=0, dim=1, sampler="random"
        ),
    }
    for country in ("Liberia", "Sierra Leone"):
        model, in_paper = ebola(country=country), country == "Liberia"
        spectra, directions, means = [], [], []
        for name, find in methods.items():
            found = [find(model, rng=seed) for seed in range(seeds)]
            values = [shares(s.eigenvalues) for s in found]
            vectors = [aligned(s.eigenvectors[:, 0], PAPER_VECTORS[name]) for s in found]
            spectra += beside(name, PAPER_SHARES[name] if in_paper else None, values)
            directions += beside(name, PAPER_VECTORS[name] if in_paper else None, vectors)
            means.append(np.mean(vectors, axis=0) / np.linalg.norm(np.mean(vectors, axis=0)))
            if in_paper:
                miss = sine(PAPER_VECTORS[name], means[-1])
                noise = found[0].bootstrap(rng=0).subspace_distances[0]
                print(f"{name}: sine to the paper's vector {miss:.3f}; bootstrap error {noise:.3f}")
                path = out / f"example4_{name.lower()}.png"
                draw(f"{name}, {country}", model, found[0], n // 5, path)
        print_table(f"{country}: shares of the eigenvalues", ["", *range(1, 9)], spectra)
        print_table(f"{country}: first eigenvector", ["", *model.names], directions)
        print(f"\nThe sine of the angle between the AS and GAS vectors is {sine(*means):.2f}.")


if __name__ == "__main__":
    main()
