"""``gas demo`` analyses one of the paper's models, which are compiled and run in parallel."""

import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from gas import examples
from gas._base.records import unwrap
from gas._cli.output import console
from gas._cli.output.results import ResultWriter
from gas._model.model import Model
from gas._planning.planner import DEFAULT_BUDGET
from gas._study.analyze import analyze

_BUDGET = DEFAULT_BUDGET
# The title of each demo, and the function that makes its model.
DEMOS: dict[str, tuple[str, Callable[[], Model]]] = {
    "ebola": ("The reproduction number R0 of Ebola in Liberia", examples.ebola),
    "ebola-sierra-leone": (
        "The reproduction number R0 of Ebola in Sierra Leone",
        partial(examples.ebola, country="Sierra Leone"),
    ),
    "quadratic": ("A quadratic form with noise", examples.quadratic),
    "heston": ("An Asian option under Heston's volatility", examples.heston),
    "ridge": ("A jump across a plane", examples.ridge),
}


def demo(args: Namespace) -> None:
    writer = ResultWriter(args, {})
    title, make_model = DEMOS[args.name]
    print(title, flush=True)
    if sys.stderr.isatty():
        console.say("the first run compiles the kernels, which can take 15 seconds")
    writer.write(unwrap(analyze(make_model(), budget=_BUDGET, rng=0)))
