"""Reading the user's measurements and their noise."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from gas._base.checks import real_array
from gas._base.curves import matching_outputs
from gas._base.text import listed, plural
from gas._inputs.labels import column_labels

MAX_MEASURED = 20_000  # outputs
_MAX_NOISES = 32  # that are unknown
_FEWEST_FOR_NOISE = 3  # measurements; with fewer, the noise's posterior has no mean
_FEWEST_ON_CURVE = 8  # measurements, along which a correlation is looked for unasked
NUMBER_IN_NAME = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?")

Names = tuple[str, ...] | None


class Block(NamedTuple):
    """Measurements that share a noise, and whose errors are independent of all others."""

    rows: np.ndarray  # in order along their curve, if they are one
    noise: int  # the number of their unknown noise, or −1
    steps: np.ndarray | None  # from each to the next, in typical steps; None if they are no curve


def _keyed(what: str, given: Any, outputs: Names) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each key of a mapping, or for a whole array: its outputs (m,) and values (repeats, m)."""
    labels = column_labels(given)
    if labels is None:
        entries = [("", np.arange(len(outputs or "y")), given)]
    elif not outputs:
        raise ValueError(
            f"the model has one output with no name, so {what} must be a number or an array"
        )
    else:
        entries = [
            (str(key), matching_outputs(what, str(key), outputs), given[key]) for key in labels
        ]
    found = []
    for key, positions, entry in entries:
        name = f"{what}[{key!r}]" if key else what
        values = real_array(name, entry)
        m = len(positions)
        if what == "noise" and values.size == 1:
            values = np.full(m, values.item())
        values = values[:, None] if m == 1 and values.ndim == 1 else np.atleast_2d(values)
        if values.ndim > 2 or values.shape[1] != m or (what == "noise" and len(values) > 1):
            repeats = "" if what == "noise" else f", or (repeats, {m})"
            raise ValueError(
                f"{name} is for {plural(m, 'output')}, so it must have shape ({m},){repeats}; got "
                f"{np.shape(entry)}"
            )
        found.append((key, positions, values))
    return found


def _deviations(noise: Any, outputs: Names, measured: np.ndarray) -> np.ndarray:
    """The stated noise (m,) of the `measured` outputs. It is NaN where it is unknown."""
    deviations = np.full(len(outputs or "y"), -1.0)
    for _, positions, values in _keyed("noise", noise, outputs):
        deviations[positions] = values[0]
    if len(wrong := measured[deviations[measured] <= 0]):
        of = f" for {listed([repr(outputs[i]) for i in wrong], 3)}" if outputs else ""
        raise ValueError(
            f"noise must give a standard deviation above 0{of}, or None if it is unknown"
        )
    return deviations[measured]


@dataclass(frozen=True, eq=False)
class Measurements:
    """What was measured of m outputs. With `relative` errors, it is their logarithms that count."""

    outputs: np.ndarray  # (m,): their positions among the model's
    names: tuple[str, ...]
    values: np.ndarray  # (repeats, m), NaN where an output has fewer
    deviations: np.ndarray  # (m,): of the noise; NaN if it is unknown
    noises: np.ndarray  # (m,): the number of each one's unknown noise, or −1
    noise_names: tuple[str, ...]  # the keys that have an unknown noise; "" for an array
    keys: dict[str, np.ndarray]  # the positions among the m of those under each key
    relative: bool
    correlated: bool | None

    @classmethod
    def read(
        cls, observed: Any, noise: Any, relative: bool, correlated: bool | None, outputs: Names
    ) -> Self:
        entries = _keyed("observed", observed, outputs)
        repeats = max((len(values) for _, _, values in entries), default=0)
        values = np.full((repeats, len(outputs or "y")), np.nan)
        key_numbers = np.full(values.shape[1], -1)
        for number, (key, positions, own) in enumerate(entries):
            if (key_numbers[positions] >= 0).any():
                raise ValueError(f"observed gives an output twice, once as {key!r}")
            key_numbers[positions] = number
            values[: len(own), positions] = own
        measured = np.flatnonzero(~np.isnan(values).all(axis=0))
        if not 0 < len(measured) <= MAX_MEASURED:
            raise ValueError(
                f"observed must measure 1 to {MAX_MEASURED:,} outputs; got {len(measured):,}"
            )
        names = tuple(outputs[i] for i in measured) if outputs else ("output",)
        values = values[:, measured]
        if relative and (values <= 0).any():
            name = names[(values <= 0).any(axis=0).argmax()]
            raise ValueError(
                f"relative errors need measurements above 0, and that of '{name}' is not"
            )
        places = np.concatenate([positions for _, positions, _ in entries])
        if isinstance(noise, np.ndarray) and noise.shape == places.shape != (len(key_numbers),):
            noise = dict(zip(np.array(outputs)[places].tolist(), noise, strict=True))
        deviations = _deviations(noise, outputs, measured)
        is_unknown = np.isnan(deviations)
        keys, numbers = np.unique(key_numbers[measured][is_unknown], return_inverse=True)
        noises = np.full(len(measured), -1)
        noises[is_unknown] = numbers
        noise_names = tuple(entries[key][0] for key in keys)
        of_rows = key_numbers[measured]
        rows = {entries[key][0]: np.flatnonzero(of_rows == key) for key in np.unique(of_rows)}
        return cls(
            measured, names, values, deviations, noises, noise_names, rows, relative, correlated
        )

    def check_enough(self, d: int) -> None:
        """Refuse an unknown noise that these measurements cannot show, with d inputs to fit."""
        advice = "give it as noise=, or give several outputs one noise by a pattern or an array"
        if len(self.noise_names) > _MAX_NOISES:
            raise ValueError(f"at most {_MAX_NOISES} noises may be unknown; {advice}")
        counts = self.counts
        for number, key in enumerate(self.noise_names):
            own = counts[self.noises == number]
            differ = (np.nanmax(self.values, axis=0) > np.nanmin(self.values, axis=0))[
                self.noises == number
            ]
            has_repeats = (own - 1).sum() >= _FEWEST_FOR_NOISE - 1 and differ.any()
            if own.sum() < _FEWEST_FOR_NOISE or not (has_repeats or len(counts) > d + 1):
                of = f" of {key!r}" if key else ""
                raise ValueError(
                    f"{plural(own.sum(), 'measurement')}{of} cannot show how large the noise is, "
                    f"as {plural(d, 'input')} could fit them exactly; {advice}"
                )

    @property
    def counts(self) -> np.ndarray:
        """How often (m,) each output was measured."""
        return (~np.isnan(self.values)).sum(axis=0)

    def transformed(self, y: np.ndarray) -> np.ndarray:
        """Values `y` (..., m) on the scale on which the errors add."""
        if not self.relative:
            return y
        return np.log(np.maximum(y, 1e-6 * np.nanmin(self.values, axis=0)))

    @property
    def means(self) -> np.ndarray:
        """The mean (m,) of each output's `transformed` measurements."""
        return np.nanmean(self.transformed(self.values), axis=0)

    @property
    def scatter(self) -> np.ndarray:
        """The sum (m,) of their squared distances from that mean."""
        return np.nansum((self.transformed(self.values) - self.means) ** 2, axis=0)

    def blocks(self) -> list[Block]:
        """The curves, whose names differ only in one number, and the other outputs by noise."""
        families = defaultdict(list)
        for row, name in enumerate(self.names):
            families[self.noises[row], *NUMBER_IN_NAME.split(name)].append(row)
        fewest = 2 if self.correlated else _FEWEST_ON_CURVE
        blocks = []
        others: dict[int, list[int]] = defaultdict(list)
        for (noise, *_), rows in families.items():
            if self.correlated is False or len(rows) < fewest:
                others[int(noise)] += rows
            else:
                blocks += self._curves(np.array(rows), int(noise))
        return blocks + [Block(np.array(rows), int(noise), None) for noise, rows in others.items()]

    def _curves(self, rows: np.ndarray, noise: int) -> list[Block]:
        """Outputs with like names, as curves along the number that takes the most values."""
        numbers = np.array([NUMBER_IN_NAME.findall(self.names[row]) for row in rows], float)
        along = np.argmax([len(np.unique(column)) for column in numbers.T])
        labels = np.unique(np.delete(numbers, along, axis=1), axis=0, return_inverse=True)[
            1
        ].ravel()
        blocks = []
        for label in range(labels.max() + 1):
            places = numbers[labels == label, along]
            steps = np.diff(np.sort(places))
            own = rows[labels == label][np.argsort(places, kind="stable")]
            is_curve = len(steps) and steps.min() > 0
            blocks.append(Block(own, noise, steps / np.median(steps) if is_curve else None))
        return blocks
