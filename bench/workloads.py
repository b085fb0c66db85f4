"""The models that speed is measured on, their floors, and the method in plain NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from scipy import special
from scipy.stats import qmc

import gas
import gas.examples

M2 = 10
BLOCK_NUMBERS = 65_536
fast = numba.njit(fastmath=True, error_model="numpy")


@fast
def ebola_point(x: np.ndarray) -> float:
    return (x[0] + x[1] * x[3] * x[4] / x[6] + x[2] / x[5] * x[7]) / (x[4] + x[7])


def ebola_batch(x: np.ndarray) -> np.ndarray:
    return ebola_point.py_func(x.T)


@fast
def kink_point(x: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += (i + 1) * x[i]
    return max(total, 0.0)


def kink_batch(d: int) -> Callable[[np.ndarray], np.ndarray]:
    weights = np.arange(1.0, d + 1)
    return lambda x: np.maximum(x @ weights, 0.0)


@dataclass
class Workload:
    """A model, in batch form too, with the number of base points to use."""

    func: Any
    batch: Callable[[np.ndarray], np.ndarray]
    inputs: Any
    m1: int

    def __post_init__(self) -> None:
        self.compiled = self.func is not self.batch
        self.model = gas.Model(self.func, self.inputs, vectorized=not self.compiled)
        self.runs = 2 * self.m1 * (M2 * self.model.n_inputs + 1)

    def ours(self) -> gas.Subspace:
        return gas.global_active_subspace(self.model, m1=self.m1, m2=M2, rng=0)

    def floor(self) -> Callable[[], None]:
        """As many calls of the model alone, on one ready block."""
        func = self.func
        block = self.model.sample(BLOCK_NUMBERS // self.model.n_inputs, rng=0)

        @numba.njit(parallel=True, fastmath=True, error_model="numpy")
        def total(rows: np.ndarray) -> float:
            result = 0.0
            for i in numba.prange(len(rows)):
                result += func(rows[i])
            return result

        call = total if self.compiled else func

        def run() -> None:
            for _ in range(round(self.runs / len(block))):
                call(block)

        return run

    def plain_numpy(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and Γ by whole-array NumPy, one axis and one shift at a time."""
        d, box = self.model.n_inputs, self.model.space == "uniform"
        low, high = np.array(self.inputs).T if box else (0.0, 1.0)
        shifts = qmc.Sobol(d, scramble=False).random_base2(4)[1 : M2 + 1]
        u = np.asfortranarray(qmc.Sobol(d, rng=0).random_base2(self.m1.bit_length())[: self.m1])
        u += 2.0**-31
        z = u if box else special.ndtri(u)
        x = low + (high - low) * z if box else z
        f0, moved, product = self.batch(x), x.copy("F"), np.zeros((d, d))
        for shift in shifts:
            v = (u + shift) % 1 if box else special.ndtri((u + shift) % 1)
            targets, b = low + (high - low) * v if box else v, np.empty_like(z)
            for i in range(d):
                moved[:, i] = targets[:, i]
                b[:, i] = self.batch(moved) - f0
                moved[:, i] = x[:, i]
            b /= v - z
            product += b.T @ b
        values, frame = np.linalg.eigh(product / (self.m1 * M2))

        gammas = np.empty(d)
        for i, axis in enumerate(frame.T):
            if box:
                ends = np.array([-z / axis, (1 - z) / axis])
                back, ahead = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
                t = back + (shifts[:, :1] - back / (ahead - back)) % 1 * (ahead - back)
            else:
                t = special.ndtri((special.ndtr(w := z @ axis) + shifts[:, :1]) % 1) - w
            along, changes = (axis * (high - low))[:, None], np.empty_like(t)
            for k, step in enumerate(t):
                np.multiply(along, step, out=moved.T)
                moved += x
                changes[k] = self.batch(moved) - f0
            gammas[i] = (changes**2).sum() / (t**2).sum() if box else np.mean((changes / t) ** 2)
        return values[::-1], gammas[::-1]


def workloads() -> dict[str, Workload]:
    ends = gas.examples.ebola().from_standard([[0.0] * 8, [1.0] * 8])
    box, kink_100 = [tuple(pair) for pair in ends.T], kink_batch(100)
    return {
        "Ebola, compiled": Workload(ebola_point, ebola_batch, box, 10_000),
        "kink 10, compiled": Workload(kink_point, kink_batch(10), 10, 10_000),
        "kink 100, compiled": Workload(kink_point, kink_100, 100, 1000),
        "Ebola, NumPy": Workload(ebola_batch, ebola_batch, box, 10_000),
        "kink 100, NumPy": Workload(kink_100, kink_100, 100, 1000),
    }
