"""The scripts in examples/ run, and the Heston experiment gives the authors' errors."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import gas
from gas.examples import heston

pytest.importorskip("matplotlib")

EXAMPLES = Path(__file__).parents[2] / "examples"
FIGURES = {
    "example1_noise": {"as", "gas"},
    "example2_heston": {"degrees", "heat_m2_1", "heat_m2_4", "heat_m2_20"},
    "example3_jump": {"jump"},
    "example4_ebola": {"as", "gas"},
}
PRICE = 5.68666
# From the authors' code, at N = 10,000 and degrees 1 to 4.
MSE = {
    "MC": [7.6e-3],
    "PCE": [2.5e-3, 2.3e-4, 1.5e-4, 1.1e-4],
    "AS_PCE": [3.6e-3, 2.0e-3, 2.2e-3, 1.8e-3],
    "GAS_PCE": [2.2e-3, 2.4e-4, 1.3e-4, 1.15e-4],
}


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


def cells(text, label):
    """The cells after `label` in the first printed table row that starts with it."""
    line = next(line for line in text.splitlines() if line.startswith(f"| {label}"))
    return [cell.strip() for cell in line.split("|")[2:-1]]


def test_make_paper_runs_exactly_the_four_experiments():
    assert {path.stem for path in EXAMPLES.glob("example*.py")} == set(FIGURES)


@pytest.mark.parametrize(
    ("name", "label", "column", "low", "high"),
    [
        # GAS keeps the first direction.
        pytest.param("example1_noise", "M1 = 400", 0, 0.0, 0.1, marks=pytest.mark.slow),
        pytest.param("example2_heston", "GAS, mean", 0, 0.97, 0.99, marks=pytest.mark.slow),
        ("example3_jump", "10", 1, 0.0, 0.5),  # a random direction has a sine of 0.95
        pytest.param("example4_ebola", "GAS, mean", 0, 0.76, 0.84, marks=pytest.mark.slow),
    ],
)
def test_a_quick_run_prints_its_table_and_writes_its_figures(
    script, tmp_path, capsys, name, label, column, low, high
):
    from matplotlib.image import imread

    out = tmp_path / "new" / "folder"
    script(name).main(["--quick", "--out", str(out)])
    assert low < float(cells(capsys.readouterr().out, label)[column]) < high
    assert {path.name for path in out.iterdir()} == {f"{name[:8]}_{f}.png" for f in FIGURES[name]}
    assert all(imread(path).std() > 0.05 for path in out.iterdir())


def test_quick_figures_do_not_replace_those_of_the_manual(script, tmp_path, monkeypatch):
    common = script("_common")
    monkeypatch.setattr(common, "FIGURES", tmp_path)
    assert common.options("", []) == (tmp_path, False)
    assert common.options("", ["--quick"]) == (tmp_path / "quick", True)


def test_an_output_folder_that_is_a_file_is_refused(script, tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        script("_common").options("", ["--out", str(tmp_path / "file")])
    assert "--out must be a folder" in capsys.readouterr().err


# An MSE of 40 estimates is its expectation times χ²(40) / 40, whose standard deviation is 0.22.
# A factor of 3 leaves room for that error both in ours and in the authors'.
def assert_mse(estimates, expected):
    assert len(estimates) == 40
    assert expected / 3 < np.mean((estimates - PRICE) ** 2) < expected * 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["AS_PCE", "GAS_PCE"])
def test_heston_errors_on_one_direction_are_those_of_the_authors(script, method):
    example, model, rng = script("example2_heston"), heston(), np.random.default_rng(0)
    if method == "AS_PCE":
        subspace = gas.active_subspace(model, m1=10_000, h=example.H, rng=rng)
    else:
        subspace = gas.global_active_subspace(
            model, m1=10_000, gamma_m1=500, gamma_m2=10, sampler="random", rng=rng
        )
    assert subspace.dim == 1
    for degree, expected in enumerate(MSE[method], 1):
        assert_mse(example.reduced_pce(model, subspace, degree, example.Setting(), rng), expected)


@pytest.mark.slow
def test_heston_errors_in_all_inputs_are_those_of_the_authors(script):
    example, model, rng = script("example2_heston"), heston(), np.random.default_rng(0)
    assert_mse(example.monte_carlo(model, example.Setting(), rng), MSE["MC"][0])
    for degree in (1, 2):
        assert_mse(example.full_pce(model, degree, example.Setting(), rng), MSE["PCE"][degree - 1])


@pytest.mark.parametrize("degree", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_heston_errors_of_the_large_expansions_are_those_of_the_authors(degree):
    # Forty fits of 1,001 terms take a minute. But the constant of a least-squares fit has a
    # variance of about its prediction error over N, which one fit measures.
    model = heston()
    z = model.sample(10_000, rng=0)
    y = model(z)
    pce = gas.PolynomialChaos.fit(z, y, degree=degree)
    variance, expected = pce.loo_error * y.var() / len(y), MSE["PCE"][degree - 1]
    assert expected / 3 < variance < expected * 3
    assert abs(pce.mean - PRICE) < 4 * np.sqrt(variance)
