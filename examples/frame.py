"""Whether a steel frame sways too far in under 1 of 1,000 storms, from 300 runs of OpenSees.

    pip install openseespy ".[plot]"    # on Linux it needs the package libblas3
    python examples/frame.py
    python examples/frame.py --brute-force 100000    # checks the answer, in some minutes

The frame has three storeys and one bay, with members that yield and columns that feel the P-Δ
effect. Gravity is applied first, and then the wind. OpenSeesPy is free for research, education and
internal use; see its licence before you redistribute it.
"""

import argparse

import numpy as np
from openseespy import opensees as ops
from scipy import stats

import gas

STOREYS, HEIGHT, SPAN = 3, 3.5, 6.0  # metres
LIMIT, ALLOWED = 0.0125, 1e-3  # the greatest drift of a storey over its height, and its chance
# The depth, web thickness, flange width and flange thickness, in metres.
COLUMN, BEAM = (0.26, 0.010, 0.26, 0.0175), (0.36, 0.008, 0.17, 0.0127)
MEMBERS = [f"{part} {floor}" for floor in (1, 2, 3) for part in ("left", "right", "beam")]
INPUTS = (
    {f"yield of {member}": stats.lognorm(0.08, scale=300e6) for member in MEMBERS}
    | {f"wind {floor}": stats.gumbel_r(25e3 + 5e3 * floor, 10e3) for floor in (1, 2, 3)}
    | {f"load {floor}": stats.lognorm(0.2, scale=25e3) for floor in (1, 2, 3)}
    | {"modulus": stats.norm(205e9, 6e9), "hardening": (0.01, 0.03), "lean": stats.norm(0, 0.002)}
)


def drift(x: np.ndarray) -> float:
    """The greatest drift of a storey, or NaN if the analysis does not converge."""
    yields, winds, loads, (modulus, hardening, lean) = np.split(x, [9, 12, 15])
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for floor in range(STOREYS + 1):  # node 2·floor + 1 is on the left
        for side in (0, 1):
            ops.node(2 * floor + side + 1, side * SPAN + lean * floor * HEIGHT, floor * HEIGHT)
    ops.fixY(0.0, 1, 1, 1)
    ops.geomTransf("PDelta", 1)
    for tag, strength in enumerate(yields.tolist(), 1):
        floor, part = divmod(tag - 1, 3)
        ops.uniaxialMaterial("Steel01", tag, strength, modulus, hardening)
        ops.section("WFSection2d", tag, tag, *(BEAM if part == 2 else COLUMN), 8, 2)
        ops.beamIntegration("Lobatto", tag, tag, 5)
        ends = (3, 4) if part == 2 else (part + 1, part + 3)
        ops.element("forceBeamColumn", tag, *(2 * floor + end for end in ends), 1, tag)
    ops.system("BandGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-9, 50)
    ops.algorithm("NewtonLineSearch")
    ops.integrator("LoadControl", 0.1)
    ops.analysis("Static")
    ops.timeSeries("Linear", 1)
    for pattern in (1, 2):
        ops.pattern("Plain", pattern, 1)
        for floor in range(STOREYS):
            if pattern == 1:
                ops.eleLoad("-ele", 3 * floor + 3, "-type", "-beamUniform", -loads[floor])
            else:
                ops.load(2 * floor + 3, winds[floor], 0.0, 0.0)
        if ops.analyze(10):
            return np.nan
        ops.loadConst("-time", 0.0)
    sways = [ops.nodeDisp(2 * floor + 1, 1) for floor in range(STOREYS + 1)]
    return float(np.abs(np.diff(sways)).max() / HEIGHT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=300)
    parser.add_argument("--brute-force", type=int, default=0, metavar="RUNS")
    args = parser.parse_args()

    model = gas.Model(drift, INPUTS, vectorized=False, workers=2, on_failure="drop")
    result = gas.analyze(model, budget=args.budget, aim=gas.aim.probability(above=LIMIT), rng=0)
    result.report("frame.html")
    low, high = result.probability(above=LIMIT).interval()
    verdict = "is under" if high < ALLOWED else "is over" if low > ALLOWED else "may be over"
    print(f"{result}\n\nThe chance of too much sway {verdict} {ALLOWED:g}.")

    if args.brute_force:
        y = model(model.sample(args.brute_force, rng=1))
        count = stats.binomtest(int(np.sum(~(y <= LIMIT))), len(y))
        ends = "{:.3g} to {:.3g}".format(*count.proportion_ci())
        print(f"Brute force: {count.statistic:.3g}  (95%: {ends}), from {len(y):,} runs")


if __name__ == "__main__":
    main()
