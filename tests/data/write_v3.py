"""How the files in `v3/` were written, with what they gave then. They are never written again."""

import json
import warnings
from pathlib import Path

import numpy as np
from data.regenerate import BOX
from data.write_v2 import recorded_whole

import gas

FOLDER = Path(__file__).parent / "v3"
LIMIT, BUDGET = 4.5, 80


def smooth(x):
    return x[:, 0] * np.exp(x[:, 1] / 4) + x[:, 2] ** 2


def switch(x):
    return smooth(x) + 5 * (x[:, 0] > 1.2)


def recorded_with_aim(result):
    risk = result.probability(above=LIMIT)
    return recorded_whole(result) | {"risk": [risk.value, *risk.interval()]}


def main():
    FOLDER.mkdir()
    options = {"budget": BUDGET, "aim": gas.aim.probability(above=LIMIT), "rng": 3}
    aimed = gas.analyze(smooth, BOX, checkpoint=FOLDER / "aimed.study", **options)
    aimed.save(FOLDER / "aimed.gas")
    (jump := gas.analyze(switch, BOX, budget=BUDGET, rng=3)).save(FOLDER / "jump.gas")
    expected = dict.fromkeys(("aimed.study", "aimed.gas"), recorded_with_aim(aimed))
    expected["jump.gas"] = recorded_with_aim(jump)

    study = gas.Study(FOLDER / "half-aimed.study", BOX, **options)
    while (ids := study.ask()[0])[0] < 0.6 * BUDGET:
        study.tell(ids, smooth(study.ask()[1]))
    expected["half-aimed.study"] = {"ids": ids.tolist(), "x": study.ask()[1].tolist()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=gas.AnalysisWarning):
        main()
