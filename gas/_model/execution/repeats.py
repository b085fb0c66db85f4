"""Recognising a point that has come before, as discrete inputs allow."""

import numpy as np

_KEY = np.dtype("V16")


def _keys(x: np.ndarray) -> np.ndarray:
    """128 bits (n,) for each point of `x` (n, d), by the finaliser of SplitMix64."""
    salts = np.random.default_rng(0).integers(2**64, size=(2, 1, x.shape[1]), dtype=np.uint64)
    bits = np.ascontiguousarray(x + 0.0).view(np.uint64) + salts
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.ascontiguousarray(bits.sum(axis=2).T).view(_KEY)[:, 0]


class Repeats:
    """Numbers the distinct points that it is shown from 0, in the order in which they come."""

    def __init__(self) -> None:
        self.count = 0
        # Sorted keys with their numbers. Blocks of like size are merged, so there are few.
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number (n,) of each point of `x` (n, d), and the rows where new ones first come."""
        keys, first, place = np.unique(_keys(x), return_index=True, return_inverse=True)
        numbers = np.full(len(keys), -1)
        for known, theirs in self._blocks:
            at = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            numbers = np.where(known[at] == keys, theirs[at], numbers)
        if (new := numbers < 0).any():
            numbers[new] = self.count + first[new].argsort().argsort()
            self.count += int(new.sum())
            self._blocks.append((keys[new], numbers[new]))
        while len(self._blocks) > 1 and len(self._blocks[-2][0]) < 2 * len(self._blocks[-1][0]):
            joined, theirs = map(
                np.concatenate, zip(self._blocks.pop(), self._blocks.pop(), strict=True)
            )
            order = np.argsort(joined, kind="stable")
            self._blocks.append((joined[order], theirs[order]))
        return numbers[place], np.sort(first[new])
