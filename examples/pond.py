"""The cheapest storm-water pond that fails in at most 1 of 50 storms, from 200 runs of SWMM.

    pip install swmm-toolkit ".[plot]"
    python examples/pond.py
    python examples/pond.py --brute-force 20000    # checks the design, in some minutes

A catchment drains into a pond, which empties through an orifice of a stock size. Once the water is
1.5 m deep it also spills over a weir, which puts a kink in the peak flow. The pond fails if the
water rises too high, or if the flow downstream is too great. SWMM is the Storm Water Management
Model of the US Environmental Protection Agency.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats
from swmm.toolkit import solver
from swmm.toolkit.shared_enum import ObjectType

import gas

VARIABLES = {"area": (1000, 6000), "orifice": [0.2, 0.25, 0.3, 0.375, 0.45], "weir": (0.5, 4)}
UNCERTAIN = {
    "rain": stats.gumbel_r(42, 8),  # mm in two hours
    "peak_time": (0.25, 0.6),  # as a share of the storm
    "paved": (45, 60),  # percent
    "width": stats.lognorm(0.2, scale=400),
    "roughness": (0.011, 0.018),
    "puddles": (1, 3),
    "soak_dry": stats.lognorm(0.3, scale=60),
    "soak_wet": stats.lognorm(0.3, scale=6),
    "cd_orifice": stats.norm(0.62, 0.03),
    "cd_weir": stats.norm(1.75, 0.08),
    "silt": (0, 0.1),  # the share of the pond that is lost
    "start_depth": (0, 0.25),
}
LIMITS = {"depth": 1.85, "peak_flow": 0.5}  # m, and m³/s
RISK = 0.02

DECK = """[OPTIONS]
FLOW_UNITS CMS
INFILTRATION HORTON
FLOW_ROUTING DYNWAVE
START_DATE 01/01/2020
END_DATE 01/01/2020
END_TIME 04:00
WET_STEP 00:01:00
ROUTING_STEP 15
VARIABLE_STEP 0
[RAINGAGES]
gauge VOLUME 0:05 1 TIMESERIES storm
[SUBCATCHMENTS]
town gauge pond 10 {paved} {width} 1 0
[SUBAREAS]
town {roughness} 0.2 {puddles} 5 25 OUTLET
[INFILTRATION]
town {soak_dry} {soak_wet} 4 7 0
[STORAGE]
pond 0 5 {start_depth} FUNCTIONAL 0 0 {plan}
[OUTFALLS]
low -1 FREE
high -1 FREE
[ORIFICES]
pipe pond low SIDE 0 {cd_orifice}
[WEIRS]
spill pond high TRANSVERSE 1.5 {cd_weir}
[XSECTIONS]
pipe CIRCULAR {orifice} 0 0 0
spill RECT_OPEN 3 {weir} 0 0
[TIMESERIES]
{storm}
"""


def pond(x: np.ndarray) -> list[float]:
    """The cost in thousands, the greatest depth and the peak flow."""
    given = dict(zip(VARIABLES | UNCERTAIN, x.tolist(), strict=True))
    shares = np.exp(-6 * np.abs((np.arange(24) + 0.5) / 24 - given["peak_time"]))
    depths = given["rain"] * shares / shares.sum()
    storm = "\n".join(f"storm {i // 12}:{5 * (i % 12):02} {mm}" for i, mm in enumerate(depths))
    plan = given["area"] * (1 - given["silt"])
    with tempfile.TemporaryDirectory() as folder:
        deck = Path(folder, "pond.inp")
        deck.write_text(DECK.format(storm=storm, plan=plan, **given))
        solver.swmm_open(str(deck), str(deck.with_suffix(".rpt")), str(deck.with_suffix(".out")))
        solver.swmm_start(0)
        while solver.swmm_stride(3600):
            pass
        depth = solver.node_get_stats(solver.project_get_index(ObjectType.NODE, "pond")).maxDepth
        peak_flow = sum(solver.link_get_stats(link).maxFlow for link in (0, 1))
        solver.swmm_end()
        solver.swmm_close()
    return [0.06 * given["area"] + 4 * given["weir"] + 50, depth, peak_flow]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--brute-force", type=int, default=0, metavar="RUNS")
    args = parser.parse_args()

    options = {"outputs": ["cost", *LIMITS], "vectorized": False}
    model = gas.Model(pond, VARIABLES | UNCERTAIN, **options)
    aim = gas.aim.design(list(VARIABLES), minimize="cost", above=LIMITS, risk=RISK)
    result = gas.analyze(model, budget=200, aim=aim, rng=args.seed)
    result.report("pond.html")
    design = result.design()
    print(design)

    if args.brute_force:
        built = gas.Model(pond, design.x | UNCERTAIN, workers=2, **options)
        y = built(built.sample(args.brute_force, rng=1))
        count = stats.binomtest(int((y[:, 1:] > [*LIMITS.values()]).any(axis=1).sum()), len(y))
        ends = "{:.3g} to {:.3g}".format(*count.proportion_ci())
        print(f"Brute force: {count.statistic:.3g}  (95%: {ends}), from {len(y):,} runs")


if __name__ == "__main__":
    main()
