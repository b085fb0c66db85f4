"""``gas demo``: the paper's models, analysed on the compiled, parallel path."""

import sys
from argparse import Namespace
from functools import partial

from gas import examples
from gas._analyze import analyze
from gas._cli import console
from gas._cli.paths import check_outputs
from gas._cli.picture import check_picture, save_picture

_BUDGET = 100_000
DEMOS = {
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
    if args.plot is not None:
        check_outputs({"--plot": args.plot}, {})
        check_picture(args.plot)
    title, make_model = DEMOS[args.name]
    if sys.stderr.isatty():
        console.say("the first run compiles the kernels, which can take half a minute")
    result = analyze(make_model(), budget=_BUDGET, rng=0)
    print(f"{title}\n{result}", flush=True)
    if args.plot is not None:
        save_picture(result, args.plot)
