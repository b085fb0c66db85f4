"""Inputs that take only some values, or only one."""

import numba
import numpy as np
import pytest
from cli_support import cli_fixture, write  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from runs import Recorded, assert_same, finish
from scipy import stats

import gas
from gas._cli.tables.families import make_marginal
from gas._cli.tables.inputs import read_inputs
from gas._model.execution.repeats import Repeats

pytestmark = pytest.mark.filterwarnings("ignore:no low-dimensional subspace")
GAUGE = stats.rv_discrete(values=([0.5, 1.0, 4.0], [0.2, 0.5, 0.3]))
MIXED = {"n": stats.randint(1, 5), "g": 9.81, "u": (0, 1), "on": [False, True], "gauge": GAUGE}
MEAN = 2.5 * 0.5 * 9.81 + 0.5 * 1.8


def mixed(x):
    return x[..., 0] * x[..., 1] * x[..., 2] + x[..., 3] * x[..., 4]


@pytest.mark.parametrize("space", ["normal", "uniform"])
@pytest.mark.parametrize(
    "marginal",
    [stats.randint(-2, 4), stats.bernoulli(0.1), stats.poisson(3, loc=2), stats.poisson(1e7), GAUGE,
     GAUGE(loc=1), stats.Binomial(n=10, p=0.3), stats.dlaplace(0.8)],
)  # fmt: skip
def test_a_discrete_input_follows_its_distribution_and_maps_back(marginal, space):
    model = gas.Model(np.sum, [marginal, (0, 1)], space=space)
    x = model.sample(20_000, rng=0)
    assert (marginal.pmf(x[:, 0]) > 0).all()
    assert abs(x[:, 0].mean() - marginal.mean()) < 4 * x[:, 0].std() / 20_000**0.5
    assert_array_equal(model.from_standard(model.to_standard(x))[:, 0], x[:, 0])


def test_the_model_sees_real_levels_once_and_the_predictor_is_fitted_on_them(tmp_path):
    gas.analyze(model := Recorded(mixed), MIXED, budget=200, rng=0).save(tmp_path / "a.gas")
    result, x = gas.load(tmp_path / "a.gas"), np.array(list(model.points))
    assert 190 < result.evaluations == len(x) == model.points.total() <= 200
    assert [set(x[:, j]) for j in (0, 1, 3, 4)] == [{1, 2, 3, 4}, {9.81}, {0, 1}, {0.5, 1, 4}]
    assert_array_equal(result.runs.x, x)
    new = gas.Model(mixed, MIXED).sample(2000, rng=1)
    assert_allclose(result.predictor(new), mixed(new), atol=1e-4)
    assert result.mean.value == pytest.approx(MEAN, abs=4 * result.mean.standard_error)
    assert result.surrogate.mean == pytest.approx(MEAN, rel=0.01)
    assert not result.subspace.basis[1].any() and not result.sobol_indices().total_interval[1].any()
    assert result.predictor({"n": 2, "u": 0.5, "on": 1, "gauge": 4}) == pytest.approx(13.81, 1e-4)
    with pytest.raises(ValueError, match=r"'n' is 2\.5.* one of 1 "):
        result.predictor([[2.5, 9.81, 0.5, 1, 4]])
    back = result.subspace.inverse_transform(result.subspace.transform(new[:5]), rng=0)
    assert set(back[:, 0]) <= {1, 2, 3, 4} and (back[:, 1] == 9.81).all()


def test_a_study_asks_for_no_point_twice_and_gives_the_same_result(tmp_path):
    study = gas.Study(tmp_path / "runs", MIXED, budget=80, rng=0)
    told = finish(study, model := Recorded(mixed))
    plain = gas.analyze(mixed, MIXED, budget=80, rng=0)
    assert_same(told, plain, plain.runs.x)
    assert f"{model.points.total()} runs done" in str(gas.Study(tmp_path / "runs", MIXED))
    assert len(model.points) == model.points.total() == told.evaluations


def test_a_few_combinations_are_each_run_once():
    model = Recorded(lambda x: x[:, 0] + 2 * x[:, 1] * x[:, 2])
    result = gas.analyze(gas.Model(model, [[False, True]] * 3, noisy=False), budget=300, rng=0)
    assert result.evaluations == model.points.total() == 8
    assert result.mean.value == pytest.approx(1) and result.std().value == pytest.approx(1, 1e-3)
    assert result.probability(above=1).value == pytest.approx(0.25, abs=1e-3)


def test_fixed_inputs_cost_no_run_and_change_no_number():
    wide = gas.Model(lambda x: (x[:, 1] + 2 * x[:, 31]) ** 2, [7.0, (0, 1), *[1] * 29, (0, 1)])
    narrow = gas.Model(lambda x: (x[:, 0] + 2 * x[:, 1]) ** 2, [(0, 1)] * 2)
    for find in (
        lambda model: gas.analyze(model, budget=40, rng=0, predictor=False).subspace,
        lambda model: gas.active_subspace(model, m1=8, rng=0),
        lambda model: gas.refine(
            model, gas.global_active_subspace(model, m1=8, m2=2, rng=0), rng=0
        ),
    ):
        actual, expected = find(wide), find(narrow)
        assert actual.evaluations == expected.evaluations
        assert_allclose(actual.basis[[1, 31]], expected.basis)
        assert_allclose(actual.activity_scores()[[1, 31]], expected.activity_scores())
        assert_allclose(actual.eigenvectors.T @ actual.eigenvectors, np.eye(32), atol=1e-12)
    assert_allclose(actual.b_matrix[[1, 31]], expected.b_matrix)


@pytest.mark.slow
def test_the_papers_steps_take_a_compiled_model_of_discrete_inputs():
    func = numba.njit(lambda x: x[0] + x[1] + 100 * (x[0] % 1))
    model = gas.Model(func, [stats.poisson(4), stats.norm()], vectorized=False)
    subspace = gas.global_active_subspace(model, m1=512, rng=0)
    assert gas.estimate_mean(model, subspace, rng=0).value == pytest.approx(4, abs=0.01)
    with pytest.raises(ValueError, match="'x1' is discrete"):
        gas.active_subspace(model)


def test_a_table_follows_discrete_inputs_and_needs_no_column_for_a_fixed_one():
    x = gas.Model(mixed, MIXED).sample(150, rng=0)
    columns = {name: x[:, j] for j, name in enumerate(MIXED) if name != "g"}
    assert gas.analyze_samples(columns, mixed(x), MIXED, rng=0).mean.value == pytest.approx(
        MEAN, 1e-3
    )


def test_repeats_are_numbered_in_order_of_first_appearance():
    x = np.random.default_rng(0).integers(4, size=(300, 3)).astype(float)
    seen, numbers = Repeats(), {}
    found = np.concatenate([seen.add(part)[0] for part in np.array_split(x, 23)])
    assert found.tolist() == [numbers.setdefault(tuple(row), len(numbers)) for row in x]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("n,int,1,3", [1, 2, 3]),
        ("n,1,3,int", [1, 2, 3]),
        ("n,uniform,1,3,integer", [1, 2, 3]),
        ("name,type,low,high\nn,int,1,3\nu,float,0,1", [1, 2, 3]),
        ("name,distribution,low,high,dtype\nn,uniform,1,3,int64", [1, 2, 3]),
        ("n,randint,1,3", [1, 2]),
        ("n,bool", [0, 1]),
        ("n,False,True", [0, 1]),
        ("name,low,high\nn,FALSE,TRUE", [0, 1]),
        ("n,bernoulli,p=0.3", [0, 1]),
        ("n,binomial,2,0.5", [0, 1, 2]),
        ("n,choice,0.5,2,8", [0.5, 2, 8]),
        ("n,fixed,2.5\nu,0,1", [2.5]),
        ("u,uniform,0,1\nn,2.5", [2.5]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*held fixed")
def test_an_inputs_file_declares_levels(tmp_path, text, values):
    (tmp_path / "inputs.csv").write_text(text)
    model = gas.Model(np.sum, read_inputs(tmp_path / "inputs.csv"))
    assert np.unique(model.sample(200, rng=0)[:, model.names.index("n")]).tolist() == values


@pytest.mark.parametrize("text", ["n,int,0.5,3", "n,fixed,1,2"])
def test_a_row_that_contradicts_itself_is_refused(tmp_path, text):
    (tmp_path / "inputs.csv").write_text(text)
    with pytest.raises(ValueError, match="line 1: input 'n'"):
        read_inputs(tmp_path / "inputs.csv")


@pytest.mark.parametrize("row", ["n,normal,50,5,int", "n,uniform,0.5,3.5,int"])
def test_a_continuous_row_that_is_called_integer_stays_continuous(tmp_path, row):
    (tmp_path / "inputs.csv").write_text(f"name,distribution,p1,p2,dtype\n{row}\n")
    with pytest.warns(UserWarning, match="line 2: input 'n' is called integer, but stays cont"):
        model = gas.Model(np.sum, read_inputs(tmp_path / "inputs.csv"))
    assert len(np.unique(model.sample(50, rng=0))) == 50


def test_points_are_written_with_whole_numbers(cli):
    write("levels.csv", "n,int,1,3\ng,fixed,9.81\nu,uniform,0,1")
    rows = cli("ask s --inputs levels.csv --budget 40").ok().out.splitlines()[1:]
    assert all(row.split(",")[1:3] in [[n, "9.81"] for n in "123"] for row in rows)


def test_an_inputs_file_can_give_unequal_probabilities():
    dose = make_marginal("weighted", [0.4, 0.1, -1, 0.7, 1.6, 0.2], {})
    assert dose.pmf([-1, 0.4, 1.6]) == pytest.approx([0.7, 0.1, 0.2])
    for values in ([1, 0.5, 2], [1, 0.5, 2, 0.6], [1, 0.5, 1, 0.5]):
        with pytest.raises(ValueError, match="followed by its chance"):
            make_marginal("weighted", values, {})


@pytest.mark.parametrize(
    "dist",
    [stats.randint(0, 5, loc=0.1), stats.randint(0, 5, 0.1), stats.binom(n=4, p=0.5, loc=0.1)],
)
def test_levels_may_be_shifted_by_a_fraction(dist):
    x = gas.Model(np.sum, [dist, (0, 1)]).sample(200, rng=0)
    np.testing.assert_allclose(np.unique(x[:, 0]), np.arange(5) + 0.1)
