"""Files of format version 2, as they were first written."""

import json
import shutil

import pytest
from data.write_v1 import BUDGET, STUDIES
from data.write_v2 import FOLDER, recorded_whole
from numpy.testing import assert_allclose
from runs import finish

import gas

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore:.*were dropped:gas.AnalysisWarning")


@pytest.mark.parametrize("name", [name for name in EXPECTED if name != "box-sample.study"])
def test_a_result_opens_with_its_predictor_and_runs(name, tmp_path):
    path = shutil.copyfile(FOLDER / name, tmp_path / name)
    result = gas.load(path) if name.endswith(".gas") else gas.Study(path).result()
    for key, value in recorded_whole(result).items():
        # A Gaussian process is ill-conditioned, so it magnifies another machine's rounding.
        assert_allclose(value, EXPECTED[name][key], rtol=1e-4, atol=1e-6, err_msg=key)


def test_an_unfinished_study_asks_for_its_points_and_finishes(tmp_path):
    study = gas.Study(shutil.copyfile(FOLDER / "box-sample.study", tmp_path / "box.study"))
    ids, x = study.ask()
    assert {"ids": ids.tolist(), "x": x.tolist()} == EXPECTED["box-sample.study"]
    result = finish(study, STUDIES["box"][0])
    assert result.evaluations <= BUDGET and result.predictor.unexplained < 1e-3
