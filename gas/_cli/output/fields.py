"""An analysis as JSON."""

from typing import Any

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.answers.answers import AnswerRecord, deviations, quantiles
from gas._analysis.answers.indices import MAX_INDICES, SobolIndices, sobol_indices
from gas._analysis.answers.summary import RANGE, can_answer, usual_indices
from gas._base.curves import is_curve
from gas._base.records import wrap
from gas._cli.output.questions import Asked


def _plain(values: Any) -> Any:
    """Numbers as JSON can hold them: null stands for NaN and infinity."""
    if values is None:
        return None
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def _entries(answer: AnswerRecord) -> list[dict[str, Any]]:
    values, lows, highs = np.atleast_1d(answer.value, *wrap(answer).interval())
    parts = zip(values, lows, highs, strict=True)
    return [{"value": _plain(value), "interval": _plain(ends)} for value, *ends in parts]


def _indices(indices: SobolIndices | None, output: int | slice = slice(None)) -> Any:
    keys = ("first", "total", "first_interval", "total_interval")
    if indices is None:
        return None
    return {"names": indices.names} | {k: _plain(getattr(indices, k)[..., output]) for k in keys}


def _answers(result: AnalysisRecord, asked: Asked) -> list[dict[str, Any]]:
    """The predictor's answers for each output."""
    predictor, outputs = result.predictor, result.subspace.outputs
    found: list[dict[str, Any]] = [
        {"std": None, "quantiles": [], "probabilities": [], "sobol": None} for _ in outputs or "y"
    ]
    if predictor is None or not can_answer(predictor):
        return found
    for own, entry in zip(found, _entries(deviations(predictor, outputs)), strict=True):
        own["std"] = entry
    usual = () if asked.quantiles or is_curve(outputs) else RANGE
    for level, answer in asked.quantiles + [(q, quantiles(predictor, outputs, q)) for q in usual]:
        for own, entry in zip(found, _entries(answer), strict=True):
            own["quantiles"].append({"level": level} | entry)
    for side, limit, i, answer in asked.probabilities:
        found[i]["probabilities"].append({side: limit} | _entries(answer)[0])
    if result.subspace.inputs.declared and len(found) * result.subspace.inputs.d <= MAX_INDICES:
        indices = sobol_indices(predictor, None, 0.95)
        for i, own in enumerate(found):
            own["sobol"] = _indices(indices, i if outputs else slice(None))
    return found


def fields(result: AnalysisRecord, asked: Asked) -> dict[str, Any]:
    subspace, mean = result.subspace, result.mean
    predictor, unknown = result.predictor, np.full_like(mean.value, np.nan)
    columns = {
        "mean": mean.value,
        "standard_error": mean.standard_error,
        "interval": np.stack(mean.interval(), axis=-1),
        "unexplained": result.surrogate.unexplained,
        "predictor_unexplained": unknown if predictor is None else predictor.unexplained,
    }
    names = subspace.outputs
    more, indices = _answers(result, asked), usual_indices(predictor)
    return {
        "inputs": subspace.inputs.names,
        "space": subspace.inputs.space,
        "evaluations": int(result.evaluations),
        "dim": int(subspace.dim),
        "directions": _plain(subspace.basis.T),
        "eigenvalues": _plain(subspace.survey.eigenvalues),
        "gammas": _plain(subspace.gammas),
        "activity_scores": _plain(wrap(subspace).activity_scores()),
        "degree": int(result.surrogate.pce.degree),
        "outputs": [
            {"name": name}
            | {key: _plain(v[i] if names else v) for key, v in columns.items()}
            | more[i]
            for i, name in enumerate(names or [None])
        ],
        "sobol": _indices(indices and (indices.overall or indices)),
        "warnings": [str(found) for found in result.diagnostics] + asked.doubts,
        "diagnostics": [{"code": one.code, "message": one.message} for one in result.diagnostics]
        + [{"code": "beyond_runs", "message": doubt} for doubt in asked.doubts],
    }
