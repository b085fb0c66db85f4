"""Leaving out short stretches of runs in closed form.

Any 8 consecutive Sobol' points nearly sum to the mean of an additive function, so seven of them
give away the eighth. Leaving out one run at a time would flatter a fit in many inputs.
"""

import numpy as np

_LONGEST, _FEWEST_BLOCKS = 8, 12


def block_length(n: int) -> int:
    """The length of a stretch among n runs: a power of two."""
    return min(1 << (max(n // _FEWEST_BLOCKS, 1).bit_length() - 1), _LONGEST)


def _blocked(rows: np.ndarray, length: int) -> np.ndarray:
    return np.pad(rows, ((0, 0), (0, -rows.shape[1] % length))).reshape(len(rows), -1, length)


def block_inverses(columns: np.ndarray, length: int, complement: bool = False) -> np.ndarray:
    """The inverses of the diagonal blocks of CᵀC, or of I − CᵀC, for `columns` C (m, n)."""
    parts, eye = _blocked(columns, length), np.eye(length)
    blocks = np.einsum("mbi,mbj->bij", parts, parts)
    if complement:
        return np.linalg.inv((1 + 1e-6) * eye - blocks)
    diagonal = np.einsum("bii->bi", blocks)
    return np.linalg.inv(blocks + eye * (1e-13 * diagonal + (diagonal == 0))[:, None])


def apply_blocks(inverses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows` (k, n) times a block-diagonal matrix."""
    result = np.einsum("bij,kbj->kbi", inverses, _blocked(rows, inverses.shape[1]))
    return result.reshape(len(rows), -1)[:, : rows.shape[1]]
