"""The object that ``--json`` prints. `docs/command-line.md` describes each field."""

from typing import Any

import numpy as np

from gas._aims.aim import Aim
from gas._aims.extremes import ExtremeAim
from gas._analysis.analysis_record import AnalysisRecord, answers_of
from gas._analysis.answers.answer import AnswerRecord
from gas._analysis.answers.indices import MAX_INDICES, SobolIndices, sobol_indices
from gas._analysis.answers.summary import RANGE, can_answer, default_indices
from gas._analysis.given import GivenRecord
from gas._base.curves import scalar_outputs
from gas._base.records import wrap
from gas._cli.output.questions import Question


def _numbers(values: Any) -> Any:
    """Convert a number or an array to Python's types, with None for None, NaN and infinity."""
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def _estimates(answer: AnswerRecord) -> list[dict[str, Any]]:
    """Return each of an answer's values with its 95% interval."""
    rows = np.column_stack([answer.value, *wrap(answer).interval()])
    return [{"value": value, "interval": ends} for value, *ends in _numbers(rows)]


def _sobol_fields(indices: SobolIndices, output: int | slice = slice(None)) -> dict[str, Any]:
    keys = ("first", "total", "first_interval", "total_interval")
    return {"names": indices.names} | {k: _numbers(getattr(indices, k)[..., output]) for k in keys}


def _add_answers(outputs: list[dict[str, Any]], questions: list[Question]) -> None:
    for question in questions:
        key = "quantiles" if question.kind == "level" else "probabilities"
        for i, estimate in zip(question.outputs, _estimates(question.answer), strict=True):
            outputs[i][key].append({question.kind: question.value} | estimate)


def changed_fields(given: GivenRecord, questions: list[Question]) -> list[dict[str, Any]]:
    """Return an object for each output, with its answers under ``--given``."""
    names = given.result.subspace.outputs or (None,)
    rows = zip(names, _estimates(given.means()), _estimates(given.deviations()), strict=True)
    outputs: list[dict[str, Any]] = [
        {"name": n, "mean": mean, "std": std, "quantiles": [], "probabilities": []}
        for n, mean, std in rows
    ]
    _add_answers(outputs, questions)
    return outputs


def _output_fields(result: AnalysisRecord, questions: list[Question]) -> list[dict[str, Any]]:
    """Return an object for each output. Without a predictor, its answers stay null or empty."""
    mean = result.mean
    predictor = result.predictor
    inputs = result.subspace.inputs
    names = result.subspace.outputs
    unknown = np.full_like(mean.value, np.nan)
    columns = {
        "mean": mean.value,
        "standard_error": mean.standard_error,
        "interval": np.stack(mean.interval(), axis=-1),
        "unexplained": result.surrogate.unexplained,
        "predictor_unexplained": unknown if predictor is None else predictor.unexplained,
    }
    outputs: list[dict[str, Any]] = [
        {"name": name}
        | {key: _numbers(column[i] if names else column) for key, column in columns.items()}
        | {"std": None, "quantiles": [], "probabilities": [], "sobol": None}
        for i, name in enumerate(names or [None])
    ]
    if predictor is None or not can_answer(predictor):
        return outputs
    answers = answers_of(result, "--json")
    for output, estimate in zip(outputs, _estimates(answers.deviations()), strict=True):
        output["std"] = estimate
    if all(question.kind != "level" for question in questions):
        scalars = scalar_outputs(names).tolist()
        usual = [Question("level", q, [i], answers.quantiles(q, i)) for q in RANGE for i in scalars]
        questions = usual + questions
    _add_answers(outputs, questions)
    if inputs.declared and len(outputs) * inputs.d <= MAX_INDICES:
        indices = sobol_indices(predictor, None, 0.95)
        for i, output in enumerate(outputs):
            output["sobol"] = _sobol_fields(indices, i if names else slice(None))
    return outputs


def _extreme_fields(result: AnalysisRecord, side: type[ExtremeAim]) -> list[dict[str, Any]]:
    values, x = side.best_runs(result)
    return [
        {"value": v, "x": point} for v, point in zip(_numbers(values), _numbers(x.T), strict=True)
    ]


def _aim_fields(result: AnalysisRecord, aim: Aim) -> dict[str, Any]:
    """Return an aim and, if the result can give it, its answer."""
    figures = {name: _numbers(values) for name, values in aim.figures(result).items()}
    return aim.described(result.subspace.outputs) | figures


def json_fields(
    result: AnalysisRecord,
    questions: list[Question],
    extremes: list[type[ExtremeAim]],
    warnings: list[str],
) -> dict[str, Any]:
    """Return the analysis and what was asked of it, with those `warnings`, in JSON's types."""
    subspace = result.subspace
    outputs = _output_fields(result, questions)
    for side in extremes:
        for output, found in zip(outputs, _extreme_fields(result, side), strict=True):
            output[side.kind] = found
    indices = default_indices(result.predictor)
    return {
        "inputs": subspace.inputs.names,
        "space": subspace.inputs.space,
        "evaluations": int(result.evaluations),
        "dim": int(subspace.dim),
        "directions": _numbers(subspace.basis.T),
        "eigenvalues": _numbers(subspace.survey.eigenvalues),
        "gammas": _numbers(subspace.gammas),
        "activity_scores": _numbers(wrap(subspace).activity_scores()),
        "degree": int(result.surrogate.pce.degree),
        "aims": [_aim_fields(result, aim) for aim in result.aims],
        "outputs": outputs,
        "sobol": None if indices is None else _sobol_fields(indices.overall or indices),
        "warnings": [*map(str, result.diagnostics), *warnings],
        "diagnostics": [{"code": note.code, "message": note.message} for note in result.diagnostics]
        + [{"code": "beyond_runs", "message": warning} for warning in warnings],
    }
