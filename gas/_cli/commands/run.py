"""``gas run`` analyses a Python function, a `gas.Model` or a program, as `gas.analyze` does.

The flags and files are checked before the first run, because runs may be costly. No traceback is
shown, so an error from the model names the line of the model's file instead.
"""

import inspect
import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

from gas._answers.analysis_record import AnalysisRecord
from gas._base.errors import ModelError
from gas._base.records import unwrap
from gas._base.text import plural
from gas._cli.commands.target import Target
from gas._cli.earlier_runs import keep_runs, read_runs
from gas._cli.files import declared_inputs
from gas._cli.output import console
from gas._cli.output.paths import check_writable
from gas._cli.output.questions import check_limits, read_aim
from gas._cli.output.results import ResultWriter
from gas._inputs.changes import NewMarginals
from gas._model.execution.evaluation import Simulator
from gas._model.model import Model
from gas._model.program.program import Program
from gas._runs.markers import checked_failure_values
from gas._study.contradiction import ContradictedRuns
from gas._study.loop import run_analysis
from gas._study.settings import Settings


def run(args: Namespace) -> None:
    if (args.target is None) == (args.program is None):
        raise ValueError("give either MODULE:FUNCTION or --command, to say what is to be run")
    if args.target and (args.template or args.file or args.read or args.folder or args.keep):
        raise ValueError("--template, --file, --read, --folder and --keep go only with --command")
    target = None if args.target is None else Target.parse(args.target)
    protected = {"the inputs file": args.inputs, "the checkpoint": args.checkpoint}
    protected |= {f"the program's file {path}": path for path in args.template + args.file}
    protected |= {f"the earlier runs {path}": path for path in args.earlier_runs}
    writer = ResultWriter(args, protected | {"the model's file": target.file if target else None})
    if args.checkpoint is not None:
        check_writable("--checkpoint", args.checkpoint)
    # The model may change the working directory, even while it is imported.
    checkpoint = args.checkpoint and os.path.abspath(args.checkpoint)
    args.earlier_runs = [*map(os.path.abspath, args.earlier_runs)]
    args.observed = args.observed and os.path.abspath(args.observed)
    folder = os.getcwd()
    inputs = declared_inputs(args)
    with console.exclusive_stdout(args.is_entry_point) as stream:
        if target is None:
            model = unwrap(_program_model(inputs, args))
        else:
            model = _apply_execution_flags(
                unwrap(_as_model(target.load(), inputs, args)), target, args
            )
        check_limits(args, model.caller.outputs)
        NewMarginals.of(model.inputs, writer.changes)  # refuses a bad --given before any run
        writer.write(_analyze(model, target, checkpoint, folder, args), stream)


def _program_model(inputs: dict[str, Any] | None, args: Namespace) -> Model:
    """Make the model of ``--command``."""
    if inputs is None or not args.read:
        raise ValueError("--command needs --inputs FILE, and --read NAME=PATTERN for each output")
    read: dict[str, Any] = {}
    for text in args.read:
        place, _, pattern = text.partition("=")
        name, _, file = place.partition("@")
        if not (name and pattern) or name in read:
            raise ValueError(f"--read {text}: give each output once, as in 'gain=gain = (\\S+)'")
        read[name] = (file, pattern) if file else pattern
    places = {"templates": args.template, "files": args.file, "folder": args.folder}
    program = Program(args.program, read=read, keep=args.keep or "failed", **places)
    options = {name: getattr(args, name) for name in ("outputs", "workers", "timeout", "noisy")}
    options["failure_values"] = args.failure_values
    return Model(program, inputs, on_failure=args.on_failure or "raise", **options)


def _as_model(imported: Any, inputs: dict[str, Any] | None, args: Namespace) -> Model:
    """Return the imported `Model`, or make one from the imported function and the flags."""
    if isinstance(imported, Model):
        given = {"--inputs": inputs, "--outputs": args.outputs, "--per-point": args.per_point}
        if flags := [flag for flag, value in given.items() if value]:
            raise ValueError(
                f"{args.target} is a gas.Model, which settles {' and '.join(flags)} itself; "
                f"leave {'those' if len(flags) > 1 else 'that'} out"
            )
        return imported
    if inputs is None:
        raise ValueError(
            f"{args.target} is a function, so it needs --inputs FILE, with rows like x,uniform,0,1"
        )
    _check_signature(imported, args.target)
    return Model(imported, inputs, vectorized=not args.per_point, outputs=args.outputs)


def _apply_execution_flags(model: Simulator, target: Target, args: Namespace) -> Simulator:
    """Let the flags on failures, noise, workers and timeouts override the model's settings."""
    if args.noisy is not None:
        model = replace(model, noisy=args.noisy)
    if args.timeout and not args.workers and model.executor is not None:
        raise ValueError(
            f"--timeout cannot be enforced on the executor of {args.target}; add --workers N"
        )
    if args.failure_values is not None:
        stated = checked_failure_values(args.failure_values)
        model = replace(model, caller=replace(model.caller, failure_values=stated))
    if args.on_failure is not None:
        caller = replace(model.caller, drop_failures=args.on_failure == "drop")
        model = replace(model, caller=caller)
    workers = args.workers or model.workers
    timeout = args.timeout or model.timeout
    if not workers and not timeout:
        return model
    # Workers are sent the target and import the function, which therefore need not pickle.
    caller = replace(model.caller, func=target)
    return replace(model, caller=caller, executor=None, workers=workers or 1, timeout=timeout)


def _check_signature(func: Any, name: str) -> None:
    try:
        signature = inspect.signature(func, follow_wrapped=False)
    except (ValueError, TypeError):  # compiled functions may have no signature
        return
    try:
        signature.bind(None)
    except TypeError:
        raise ValueError(
            f"{name} takes {signature}, but must take one array: points (n, d), or one point (d,) "
            "with --per-point; wrap it in a function that does"
        ) from None


def _analyze(
    model: Simulator, target: Target | None, checkpoint: Any, folder: str, args: Namespace
) -> AnalysisRecord:
    """Run the analysis. If it stops early, keep its runs in `folder`, and say how to go on."""

    def way_on(error: BaseException) -> str:
        if checkpoint is not None and not isinstance(error, ContradictedRuns):
            return f"finished runs are kept in {args.checkpoint}: repeat the command to resume"
        runs = vars(error)["runs"]
        if runs is not None and not len(runs.x):
            return ""
        if path := runs and keep_runs(runs, model.inputs, model.caller.outputs, folder):
            return f"{path} keeps the {plural(len(runs.x), 'finished run')}: add --runs {path}"
        return "the finished runs could not be kept; use --checkpoint"

    def location(error: BaseException | None) -> str:
        return target.location(error) if target else ""

    aim = read_aim(args, model.caller.outputs, reports=True)
    runs = read_runs(args, model.inputs, model.caller.outputs)
    settings = Settings(args.budget, args.dim, args.seed, aim, runs)
    try:
        return run_analysis(model, settings, checkpoint, not args.no_predictor)
    except BaseException as error:
        hint = way_on(error) if "runs" in vars(error) else ""
        if isinstance(error, KeyboardInterrupt):
            raise type(error)(*filter(None, [hint])) from None
        if isinstance(error, SystemExit):
            problem = (
                f"the model called sys.exit({error.code!r}){location(error)}; to mark a failed "
                "run, raise an exception or return NaN"
            )
        elif isinstance(error, ModelError | OSError | MemoryError | ValueError):
            # Numba appends its own call stack to a message, starting at "During:".
            problem = console.describe(error).split("\nDuring: ")[0].rstrip(". \n")
            if place := location(error.__cause__):
                problem += f". The exception came from {place.strip(' ()')}"
        else:
            error.add_note(hint)
            raise
    raise ModelError("; ".join(filter(None, [problem, hint])))
