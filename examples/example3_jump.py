"""Example 3: the direction of the jump in 1{θᵀz > 0}, which has no useful gradient."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from _common import QUICK_SPLITS, SPLITS, aligned, options, print_table, save, shares, sine
from matplotlib.figure import Figure

import gas
from gas.examples import ridge


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table and write the figure."""
    out, quick = options(__doc__, argv)
    sizes, splits, seeds = ((10,), QUICK_SPLITS, 1) if quick else ((10, 20), SPLITS, 21)
    figure, rows = Figure((11, 3.6), layout="constrained"), []
    for place, d in enumerate(sizes, 1):
        theta = np.random.default_rng(d).standard_normal(d)
        theta /= np.linalg.norm(theta)
        find = partial(gas.global_active_subspace, ridge(theta=theta), sampler="random")
        ax, index = figure.add_subplot(1, len(sizes), place), range(1, d + 1)
        ax.plot(index, theta, "k.-", label="θ / |θ|")
        ax.set(title=f"d = {d}", xlabel="input", ylabel="eigenvector 1", xticks=index[:: d // 10])
        for (m1, m2), style in zip(splits, ("o:", "s:", "^:"), strict=True):
            found = [find(m1=m1, m2=m2, rng=seed) for seed in range(seeds)]
            first = aligned(found[0].eigenvectors[:, 0], theta)
            ax.plot(index, first, style, fillstyle="none", label=f"M1 = {m1:,}, M2 = {m2}")
            sines = [sine(s.eigenvectors[:, 0], theta) for s in found]
            share = np.median([shares(s.gammas)[0] for s in found])
            numbers = (f"{value:.3f}" for value in (np.median(sines), max(sines), share))
            rows.append([d, f"{m1:,}, {m2}", *numbers])
    figure.legend(handles=ax.lines, loc="outside upper center", ncols=4)
    save(figure, out / "example3_jump.png")
    heading = ["d", "M1, M2", "median sine", "worst sine", "median share of Γ1"]
    print_table(f"The angle between the first eigenvector and θ, over {seeds} seeds", heading, rows)


if __name__ == "__main__":
    main()
