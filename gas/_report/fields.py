"""The object that ``--json`` prints. `docs/command-line.md` describes each field."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gas._aims.aim import Aim
from gas._aims.extremes import Extreme
from gas._answers.analysis_record import AnalysisRecord, answers_of
from gas._answers.answer import RANGE, AnswerRecord
from gas._answers.event import Event
from gas._answers.given import GivenRecord
from gas._answers.indices import MAX_INDICES, SobolIndices, sobol_indices
from gas._base.curves import scalar_outputs
from gas._base.records import unwrap, wrap
from gas._calibration.posterior_record import PosteriorRecord
from gas._calibration.summary import posterior_fields
from gas._fitting.predictor import can_answer
from gas._inputs.inputs import Inputs
from gas._report.outputs import default_indices
from gas._report.report import Report


def _numbers(values: Any) -> Any:
    """Convert a number or an array to Python's types, with None for None, NaN and infinity."""
    if isinstance(values, list | dict | bool):  # which are in those types already
        return values
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def _estimates(answer: AnswerRecord) -> list[dict[str, Any]]:
    """Return each of an answer's values with its 95% interval."""
    rows = np.column_stack([answer.value, *wrap(answer).interval()])
    return [{"value": value, "interval": ends} for value, *ends in _numbers(rows)]


def _sobol_fields(indices: SobolIndices, output: int | slice = slice(None)) -> dict[str, Any]:
    keys = ("first", "total", "first_interval", "total_interval")
    return {"names": indices.names} | {k: _numbers(getattr(indices, k)[..., output]) for k in keys}


def _add_answers(outputs: list[dict[str, Any]], answers: Sequence[AnswerRecord]) -> None:
    """Add each quantile and probability to the object of its output."""
    for answer in (one for one in answers if one.questions):
        for (i, *asked), estimate in zip(answer.questions, _estimates(answer), strict=True):
            if _is_quantile(answer):
                outputs[i]["quantiles"].append({"level": asked[0]} | estimate)
            else:
                outputs[i]["probabilities"].append(Event(*asked).limits | estimate)


def _is_quantile(answer: AnswerRecord) -> bool:
    return any(len(question) == 2 for question in answer.questions[:1])  # an output and a level


def _joint_fields(answers: Sequence[AnswerRecord], key: str = "any") -> dict[str, Any]:
    """The chance that any limit is passed, if that was asked for. It belongs to no one output."""
    joint = [answer for answer in answers if not answer.questions]
    return {key: _estimates(joint[0])[0]} if joint else {}


def _changed_fields(given: GivenRecord, answers: Sequence[AnswerRecord]) -> list[dict[str, Any]]:
    """Return an object for each output, with its answers under changed inputs."""
    names = given.result.subspace.outputs or (None,)
    rows = zip(names, _estimates(given.means()), _estimates(given.deviations()), strict=True)
    outputs: list[dict[str, Any]] = [
        {"name": n, "mean": mean, "std": std, "quantiles": [], "probabilities": []}
        for n, mean, std in rows
    ]
    _add_answers(outputs, answers)
    return outputs


def _output_fields(result: AnalysisRecord, asked: Sequence[AnswerRecord]) -> list[dict[str, Any]]:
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
    if not any(map(_is_quantile, asked)):
        _add_answers(outputs, [answers.quantiles(RANGE, i) for i in scalar_outputs(names).tolist()])
    _add_answers(outputs, asked)
    if inputs.declared and len(outputs) * inputs.d <= MAX_INDICES:
        indices = sobol_indices(predictor, None, 0.95)
        for i, output in enumerate(outputs):
            output["sobol"] = _sobol_fields(indices, i if names else slice(None))
    return outputs


def _add_extreme(outputs: list[dict[str, Any]], extreme: Extreme, inputs: Inputs) -> None:
    points = extreme.x.reshape(len(extreme.x), -1).T
    for output, value, x in zip(outputs, np.ravel(extreme.value), points, strict=True):
        output[unwrap(extreme).kind] = {"value": _numbers(value), "x": inputs.with_words(x)}


def _aim_fields(result: AnalysisRecord, aim: Aim) -> dict[str, Any]:
    """Return an aim and, if the result can give it, its answer."""
    figures = {name: _numbers(values) for name, values in aim.figures(result).items()}
    return aim.described(result.subspace.outputs) | figures


def _posterior_fields(
    posterior: PosteriorRecord, answers: Sequence[AnswerRecord]
) -> dict[str, Any]:
    fields = posterior_fields(posterior)
    for forecast in fields["forecasts"]:
        forecast |= {"quantiles": [], "probabilities": []}
    _add_answers(fields["forecasts"], answers)
    return fields | _joint_fields(answers)


def json_fields(report: Report) -> dict[str, Any]:
    """Return the analysis and what was asked of it, in JSON's types."""
    result = report.result
    subspace = result.subspace
    outputs = _output_fields(result, report.answers)
    for extreme in report.extremes:
        _add_extreme(outputs, extreme, subspace.inputs)
    changed = _joint_fields(report.answers)
    for given, answers in report.what_ifs[:1]:
        changed["given"] = _changed_fields(given, answers)
        changed |= _joint_fields(answers, "any_given")
    calibrated = (
        {"posterior": _posterior_fields(*report.posteriors[0])} if report.posteriors else {}
    )
    indices = default_indices(result.predictor)
    return (
        {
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
            "warnings": report.warnings,
            "diagnostics": [
                {"code": note.code, "message": note.message} for note in result.diagnostics
            ]
            + [{"code": "beyond_runs", "message": warning} for warning in report.doubts],
        }
        | changed
        | calibrated
    )
