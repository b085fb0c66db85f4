"""Handing over an analysis: as text or JSON, as a saved file and as a picture."""

import dataclasses
import json
import os
import zipfile
from argparse import Namespace
from collections.abc import Mapping
from typing import Any, TextIO

import numpy as np

from gas._analysis.archive import HEADER
from gas._analysis.result import Analysis
from gas._cli.paths import check_outputs, has_content
from gas._cli.picture import check_picture, save_picture
from gas._subspace.subspace import inputs_of, survey_of


@dataclasses.dataclass(frozen=True)
class Delivery:
    """What ``--json``, ``--save`` and ``--plot`` ask for."""

    as_json: bool
    save: str | None
    plot: str | None

    @classmethod
    def checked(cls, args: Namespace, kept: Mapping[str, str | None]) -> "Delivery":
        """Refuse now whatever would fail after the work. `kept` is as for `check_outputs`."""
        save, plot = args.save, args.plot
        check_outputs({"--save": save, "--plot": plot}, kept)
        if save is not None and not _is_replaceable(save):
            raise ValueError(
                f"--save {save} would overwrite a file that is no saved analysis; choose another "
                "name, or delete it"
            )
        if plot is not None:
            check_picture(plot)
        # The model may change the working directory.
        return cls(args.json, save and os.path.abspath(save), plot and os.path.abspath(plot))

    def deliver(self, result: Analysis, stream: TextIO) -> None:
        """Neither a full disk nor a closed pipe keeps the result from the other destination."""
        try:
            if self.save is not None:
                result.save(self.save)
            if self.plot is not None:
                save_picture(result, self.plot)
        finally:
            print(self._text(result, stream), file=stream, flush=True)

    def _text(self, result: Analysis, stream: TextIO) -> str:
        if self.as_json:
            return json.dumps(_fields(result), indent=2, allow_nan=False)
        # A terminal has just shown the warnings, which the summary would repeat.
        return str(dataclasses.replace(result, diagnostics=()) if stream.isatty() else result)


def _is_replaceable(path: str) -> bool:
    if not has_content(path):
        return os.path.isfile(path) or not os.path.exists(path)
    try:
        with zipfile.ZipFile(path) as archive:
            return HEADER in archive.namelist()
    except zipfile.BadZipFile:
        return False


def _plain(values: Any) -> Any:
    """Numbers as JSON can hold them: null stands for NaN and infinity."""
    if values is None:
        return None
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def _fields(result: Analysis) -> dict[str, Any]:
    subspace, mean = result.subspace, result.mean
    predictor, unknown = result.predictor, np.full_like(mean.value, np.nan)
    columns = {
        "mean": mean.value,
        "standard_error": mean.standard_error,
        "interval": np.stack(mean.interval(), axis=-1),
        "unexplained": result.surrogate.unexplained,
        "predictor_unexplained": unknown if predictor is None else predictor.unexplained,
    }
    names = survey_of(subspace).outputs
    return {
        "inputs": subspace.names,
        "space": inputs_of(subspace).space,
        "evaluations": int(result.evaluations),
        "dim": int(subspace.dim),
        "directions": _plain(subspace.basis.T),
        "eigenvalues": _plain(subspace.eigenvalues),
        "gammas": _plain(subspace.gammas),
        "activity_scores": _plain(subspace.activity_scores()),
        "degree": int(result.surrogate.pce.degree),
        "outputs": [
            {"name": name} | {key: _plain(v[i] if names else v) for key, v in columns.items()}
            for i, name in enumerate(names or [None])
        ],
        "warnings": [str(found) for found in result.diagnostics],
        "diagnostics": [{"code": one.code, "message": one.message} for one in result.diagnostics],
    }
