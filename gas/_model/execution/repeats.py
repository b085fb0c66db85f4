"""Recognising repeated points, which discrete inputs produce, so that each is run only once.

Points are compared by a 128-bit hash. The hashes seen so far are kept in sorted arrays, and arrays
of similar size are merged, so that a lookup takes only O(log n) vectorised binary searches.
"""

import numpy as np


def _hashes(x: np.ndarray) -> np.ndarray:
    """Return a 128-bit hash (n,) of each point of `x` (n, d).

    For each 64-bit half, the coordinates are salted, mixed by SplitMix64's finaliser and summed.
    """
    salts = np.random.default_rng(0).integers(2**64, size=(2, 1, x.shape[1]), dtype=np.uint64)
    bits = np.ascontiguousarray(x + 0.0).view(np.uint64) + salts  # adding 0.0 turns −0.0 into 0.0
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.ascontiguousarray(bits.sum(axis=2).T).view("V16")[:, 0]


class Repeats:
    """Numbers distinct points from 0, in the order of their first appearance."""

    def __init__(self) -> None:
        self.count = 0  # of distinct points so far
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []  # sorted hashes, and their numbers

    def add(self, x: np.ndarray, all_new: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the number (n,) of each point of `x` (n, d), and the first row of each new one.

        With `all_new`, as for a noisy model, every row gets a number of its own.
        """
        hashes, first_rows, inverse = np.unique(_hashes(x), return_index=True, return_inverse=True)
        numbers = np.full(len(hashes), -1)
        for known_hashes, known_numbers in self._blocks:
            nearest = np.minimum(np.searchsorted(known_hashes, hashes), len(known_hashes) - 1)
            numbers = np.where(known_hashes[nearest] == hashes, known_numbers[nearest], numbers)
        new = numbers < 0
        first_number = self.count
        new_rows = np.arange(len(x)) if all_new else np.sort(first_rows[new])
        self.count += len(new_rows)
        if new.any():
            numbers[new] = first_number + np.searchsorted(new_rows, first_rows[new])
            self._store(hashes[new], numbers[new])
        return first_number + new_rows if all_new else numbers[inverse], new_rows

    def _store(self, hashes: np.ndarray, numbers: np.ndarray) -> None:
        """Add a block, merged with earlier ones until it is at most half the size of the last."""
        while self._blocks and len(self._blocks[-1][0]) < 2 * len(hashes):
            older_hashes, older_numbers = self._blocks.pop()
            hashes = np.append(hashes, older_hashes)
            numbers = np.append(numbers, older_numbers)
        order = np.argsort(hashes, kind="stable")
        self._blocks.append((hashes[order], numbers[order]))
