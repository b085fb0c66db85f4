"""Leaving out blocks of runs in closed form.

Any 8 consecutive Sobol' points nearly sum to the mean of an additive function, so seven of them
give away the eighth. So do the related rows of a table. Leaving out one run at a time would
flatter a fit.
"""

import numpy as np

_LONGEST, _FEWEST_BLOCKS = 8, 12


def stretches(judged: int, n: int) -> np.ndarray:
    """Blocks (n,) of one length, a power of two that suits the first `judged` runs."""
    return np.arange(n) // min(1 << (max(judged // _FEWEST_BLOCKS, 1).bit_length() - 1), _LONGEST)


class BlockInverse:
    """The inverse of the diagonal blocks of CᵀC, or of I − CᵀC, for `columns` C (m, n).

    `blocks` (n or more,) numbers each run's block, in ascending order.
    """

    def __init__(self, columns: np.ndarray, blocks: np.ndarray, complement: bool = False) -> None:
        self.n, self.parts = columns.shape[1], []
        _, starts, sizes = np.unique(blocks[: self.n], return_index=True, return_counts=True)
        for size in np.unique(sizes):
            rows, eye = starts[sizes == size, None] + np.arange(size), np.eye(size)
            own = np.ascontiguousarray(columns[:, rows])
            gram = np.einsum("mbi,mbj->bij", own, own)
            if complement:
                gram = (1 + 1e-6) * eye - gram
            else:
                diagonal = np.einsum("bii->bi", gram)
                gram = gram + eye * (1e-13 * diagonal + (diagonal == 0))[:, None]
            self.parts.append((rows, np.linalg.inv(gram)))

    def times(self, values: np.ndarray) -> np.ndarray:
        """Its product with each row of `values` (k, n)."""
        out = np.empty_like(values)
        for rows, inverses in self.parts:
            out[:, rows] = np.einsum("bij,kbj->kbi", inverses, values[:, rows])
        return out

    def diagonal(self) -> np.ndarray:
        out = np.empty(self.n)
        for rows, inverses in self.parts:
            out[rows] = np.einsum("bii->bi", inverses)
        return out
