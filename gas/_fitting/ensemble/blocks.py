"""Leave-block-out cross-validation in closed form.

Leaving out one run at a time underestimates the error when neighbouring runs are dependent. The
average of an additive function over 8 consecutive Sobol' points is nearly its mean, so seven of the
values reveal the eighth. Related rows of a table reveal each other too. So whole blocks are left
out, which needs no refit:

- for least squares with hat matrix H, block b has the held-out residuals (I − H_bb)⁻¹ r_b;
- for a Gaussian process with weights α = K⁻¹y, they are ((K⁻¹)_bb)⁻¹ α_b, and ((K⁻¹)_bb)⁻¹ is their
  covariance. Rasmussen and Williams (2006), section 5.4.2, give the case of single runs.
"""

import numpy as np

_LONGEST_BLOCK = 8
_FEWEST_BLOCKS = 12


def block_numbers(judged: int, n: int) -> np.ndarray:
    """Number n runs by block (n,), so that the first `judged` runs form enough blocks.

    All blocks have one length, which is a power of two to match the balance of Sobol' points.
    """
    length = 1 << (max(judged // _FEWEST_BLOCKS, 1).bit_length() - 1)
    return np.arange(n) // min(length, _LONGEST_BLOCK)


class BlockInverse:
    """The inverses of the diagonal blocks of CᵀC, or of its `complement` I − CᵀC.

    C is `columns` (r, n). `blocks` (n or more,) numbers each run's block, in ascending order.
    """

    def __init__(self, columns: np.ndarray, blocks: np.ndarray, complement: bool = False) -> None:
        self.n = columns.shape[1]
        self.by_size = []  # for the b blocks of each size s: runs (b, s) and inverses (b, s, s)
        _, starts, sizes = np.unique(blocks[: self.n], return_index=True, return_counts=True)
        for size in np.unique(sizes):
            rows = starts[sizes == size, None] + np.arange(size)
            eye = np.eye(size)
            part = np.take(columns, rows, axis=1)
            gram = np.einsum("mbi,mbj->bij", part, part)
            # The small shifts keep every block invertible.
            if complement:
                gram = (1 + 1e-6) * eye - gram
            else:
                diagonal = np.einsum("bii->bi", gram)
                gram = gram + eye * (1e-13 * diagonal + (diagonal == 0))[:, None]
            self.by_size.append((rows, np.linalg.inv(gram)))

    def times(self, values: np.ndarray) -> np.ndarray:
        """Multiply each row of `values` (k, n) by the block-diagonal inverse."""
        out = np.empty_like(values)
        for rows, inverses in self.by_size:
            out[:, rows] = np.einsum("bij,kbj->kbi", inverses, values[:, rows])
        return out

    def diagonal(self) -> np.ndarray:
        """The diagonal (n,) of the block-diagonal inverse."""
        out = np.empty(self.n)
        for rows, inverses in self.by_size:
            out[rows] = np.einsum("bii->bi", inverses)
        return out
