"""Seeds, and the uniform or normal points that they generate.

A public call draws one seed from the user's `rng`, and derives every other seed from it with
`substream`. Points are scrambled Sobol' points, or independent ones. SciPy supplies the Sobol'
direction numbers, and `gas._kernels.sobol` generates and scrambles the points.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gas._kernels.sobol import standard_points

SAMPLERS = ("sobol", "random")
_PARALLEL_NUMBERS = 2**19  # fewer do not repay compiling the parallel loop
_UNSCRAMBLED_BITS = 32


def draw_seed(rng: Any) -> int:
    """Draw the one number from which a whole call takes its randomness."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative whole number or a NumPy Generator; got {rng!r}"
        ) from error


def repeatable(rng: Any) -> Any:
    """Return `rng`, or a fresh integer seed if it is None, so that a report can state the seed."""
    return int(np.random.default_rng().integers(2**53)) if rng is None else rng


def substream(seed: int, purpose: str, index: int = 0) -> int:
    """Derive a seed for one purpose, so that different steps with one `rng` never share points."""
    key = (index, *purpose.encode())
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0])


def column_seeds(seed: int, count: int) -> np.ndarray:
    """Derive a seed (count,) for each coordinate of the points."""
    return np.random.SeedSequence(seed).generate_state(count, np.uint64)


def _engine(d: int) -> Any:
    """Create SciPy's unscrambled Sobol' sequence in d dimensions."""
    from scipy.stats import qmc

    # SciPy would swallow a Ctrl-C while it reads its tables, and go on with half of them.
    # Python handles signals only in the main thread, so the tables are read in another.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(qmc.Sobol, d, scramble=False, bits=_UNSCRAMBLED_BITS).result()


@functools.lru_cache(maxsize=64)
def _directions(d: int, bits: int) -> np.ndarray:
    """Read the direction numbers (d, bits) off SciPy's points, with their bits reversed."""
    out = np.zeros((d, bits), np.uint64)
    engine = _engine(d)
    engine.random(1)
    for bit in range(bits):
        # SciPy counts in Gray code, so its point 2^(k+1) − 1 is direction number k.
        if bit:
            engine.fast_forward(2**bit - 1)
        digits = (engine.random(1)[0] * 2.0**_UNSCRAMBLED_BITS).astype(np.uint64)
        for place in range(bit + 1):
            out[:, bit] |= (digits >> (_UNSCRAMBLED_BITS - 1 - place) & 1) << place
    return out


def sobol_directions(d: int, n: int, sampler: str = "sobol") -> np.ndarray:
    """Return the direction numbers (d, bits) that n points need; none for random points."""
    if sampler == "random" or n < 2:
        return np.zeros((d, 0), np.uint64)
    return _directions(d, (n - 1).bit_length())


def draw_points(
    n: int, d: int, seed: int, *, normal: bool, sampler: str = "sobol", part: slice = slice(None)
) -> np.ndarray:
    """Draw `part` of n standard points in d dimensions, as a column-major array."""
    start, stop, _ = part.indices(n)
    out = np.empty((d, stop - start))
    threads = d > 1 and out.size > _PARALLEL_NUMBERS
    directions = sobol_directions(d, n, sampler)
    standard_points(directions, column_seeds(seed, d), start, normal, out, threads=threads)
    return out.T


def widened_weights(points: np.ndarray, widen: np.ndarray | float) -> np.ndarray:
    """Return unnormalised importance weights (n,) for N(0, 1), of `points` from N(0, widen²)."""
    return np.exp(-0.5 * (points**2 * (1 - widen**-2.0)).sum(axis=1))


@functools.lru_cache(maxsize=16)
def sobol_shifts(d: int, m2: int) -> np.ndarray:
    """Return the paper's shifts x⁽¹⁾, ..., x⁽ᵐ²⁾ as columns (d, m2).

    They are the unscrambled Sobol' points without the origin, which would give a step of zero.
    """
    if m2 == 1:
        return np.full((d, 1), 0.5)
    points = _engine(d).random_base2(m2.bit_length())
    return np.ascontiguousarray(points[1 : m2 + 1].T)
