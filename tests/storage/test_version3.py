"""Files of format version 3, as they were first written."""

import json
import shutil

import pytest
from data.write_v3 import BUDGET, FOLDER, LIMIT, recorded_with_aim, smooth
from numpy.testing import assert_allclose
from runs import finish

import gas

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", ["aimed.gas", "aimed.study", "jump.gas"])
def test_a_result_opens_with_its_answer(name, tmp_path):
    path = shutil.copyfile(FOLDER / name, tmp_path / name)
    result = gas.load(path) if name.endswith(".gas") else gas.Study(path).result()
    for key, value in recorded_with_aim(result).items():
        # A Gaussian process is ill-conditioned, so it magnifies another machine's rounding.
        tolerance = 0.02 if key in ("risk", "intervals") else 1e-4
        assert_allclose(value, EXPECTED[name][key], rtol=tolerance, atol=1e-6, err_msg=key)


@pytest.mark.slow
def test_a_half_aimed_study_asks_for_its_points_and_finishes(tmp_path):
    study = gas.Study(shutil.copyfile(FOLDER / "half-aimed.study", tmp_path / "half.study"))
    ids, x = study.ask()
    assert {"ids": ids.tolist(), "x": x.tolist()} == EXPECTED["half-aimed.study"]
    result = finish(study, smooth)
    assert result.evaluations <= BUDGET
    expected = EXPECTED["aimed.gas"]["risk"][0]
    assert result.probability(above=LIMIT).value == pytest.approx(expected, rel=0.1)
