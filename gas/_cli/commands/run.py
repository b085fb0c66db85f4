"""``gas run``: analyse a Python function."""

import inspect
import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

from gas._analysis.analysis_record import AnalysisRecord
from gas._base.errors import ModelError
from gas._base.records import unwrap
from gas._cli.commands.target import Target
from gas._cli.files import declared_inputs
from gas._cli.output import console
from gas._cli.output.paths import check_writable
from gas._cli.output.results import Delivery
from gas._model.execution.evaluation import Simulator
from gas._model.model import Model
from gas._study.analyze import run_analysis


def run(args: Namespace) -> None:
    target = Target.parse(args.target)
    kept = {
        "the inputs file": args.inputs,
        "the checkpoint": args.checkpoint,
        "the model's file": target.file,
    }
    delivery = Delivery.checked(args, kept)
    checkpoint = None
    if args.checkpoint is not None:
        check_writable("--checkpoint", args.checkpoint)
        checkpoint = os.path.abspath(args.checkpoint)
    inputs = declared_inputs(args)
    with console.reserved_output(args.own_process) as stream:
        model = _model(target.load(), inputs, args)
        model = _placed(model, target, args)
        delivery.questions.check(model.caller.outputs)
        delivery.deliver(_analyze(model, target, checkpoint, args), stream)


def _model(found: Any, inputs: dict[str, Any] | None, args: Namespace) -> Simulator:
    if isinstance(found, Model):
        given = {"--inputs": inputs, "--outputs": args.outputs, "--per-point": args.per_point}
        if flags := [flag for flag, value in given.items() if value]:
            raise ValueError(
                f"{args.target} is a gas.Model, which settles {' and '.join(flags)} itself; "
                f"leave {'those' if len(flags) > 1 else 'that'} out"
            )
        model = unwrap(found)
    elif inputs is None:
        raise ValueError(
            f"{args.target} is a function, so it needs --inputs FILE, with rows like x,uniform,0,1"
        )
    else:
        _check_signature(found, args.target)
        made = Model(found, inputs, vectorized=not args.per_point, outputs=args.outputs)
        model = unwrap(made)
    keep_going = model.caller.keep_going if args.on_failure is None else args.on_failure == "drop"
    return replace(model, caller=replace(model.caller, keep_going=keep_going))


def _placed(model: Simulator, target: Target, args: Namespace) -> Simulator:
    """Let the flags say where the model runs. Each worker imports it for itself."""
    if args.timeout and not args.workers and model.executor is not None:
        raise ValueError(
            f"--timeout cannot be enforced on the executor of {args.target}; add --workers N"
        )
    timeout = args.timeout or model.timeout
    if not (workers := args.workers or model.workers or (timeout and 1)):
        return model
    caller = replace(model.caller, func=target)
    return replace(model, caller=caller, executor=None, workers=int(workers), timeout=timeout)


def _check_signature(func: Any, name: str) -> None:
    try:
        signature = inspect.signature(func, follow_wrapped=False)
    except (ValueError, TypeError):  # compiled functions may have none
        return
    try:
        signature.bind(None)
    except TypeError:
        raise ValueError(
            f"{name} takes {signature}, but must take one array: points (n, d), or one point (d,) "
            "with --per-point; wrap it in a function that does"
        ) from None


def _analyze(model: Simulator, target: Target, checkpoint: Any, args: Namespace) -> AnalysisRecord:
    def resumable() -> str:
        if checkpoint is None or not os.path.exists(checkpoint):
            return ""
        return f"finished runs are kept in {args.checkpoint}: repeat the command to resume"

    try:
        return run_analysis(model, args.budget, args.dim, args.seed, checkpoint)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(resumable() or "to keep finished runs, use --checkpoint") from None
    except SystemExit as error:
        problem = (
            f"the model called sys.exit({error.code!r}){target.place(error)}; to mark a failed "
            "run, raise an exception or return NaN"
        )
    except ModelError as error:
        # What follows in a message of Numba's is its own call stack.
        problem = console.describe(error).split("\nDuring: ")[0].rstrip(". \n")
        if place := target.place(error.__cause__):
            problem += f". The exception came from {place.strip(' ()')}"
    raise ModelError("; ".join(filter(None, [problem, resumable()])))
