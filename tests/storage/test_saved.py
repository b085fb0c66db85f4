"""Saving and loading an analysis, and refusing foreign or damaged files."""

import dataclasses
import errno
import json
import os
import stat
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from data.regenerate import BOX, CURVED, OPTIONS, PROBE, box_model, curved_model
from runs import assert_same

import gas
from gas._base.records import Wrapper, unwrap
from gas._storage import archive


def dropped():
    with pytest.warns(gas.AnalysisWarning):
        return gas.analyze(gas.Model(box_model, BOX, on_failure="drop"), budget=200, rng=0)


def from_samples(**options):
    x = 1 + 0.3 * np.random.default_rng(0).normal(size=(100, 3))
    gradients = {"gradients": 2 * (x @ [1, -1, 0])[:, None] * [1, -1, 0]} if options else {}
    return gas.analyze_samples(x, (x @ [1, -1, 0]) ** 2, dim=1, rng=0, **gradients)


@pytest.fixture(scope="module")
def results():
    return {
        "curved": gas.analyze(gas.Model(curved_model, CURVED, **OPTIONS), budget=200, rng=0),
        "kink": gas.analyze(lambda x: np.abs(x[:, 0] - x[:, 1]), 3, budget=200, rng=0),
        "dropped": dropped(),
        "samples": from_samples(),
        "gradients": from_samples(gradients=True),
    }


@pytest.fixture
def path(tmp_path, results):
    results["kink"].save(tmp_path / "result.gas")
    return tmp_path / "result.gas"


def assert_equal_throughout(actual, expected):
    if isinstance(actual, Wrapper):
        assert_equal_throughout(unwrap(actual), unwrap(expected))
    elif dataclasses.is_dataclass(actual):
        for field in filter(lambda field: field.init, dataclasses.fields(actual)):  # no cache
            assert_equal_throughout(getattr(actual, field.name), getattr(expected, field.name))
    elif isinstance(actual, tuple | list):
        for pair in zip(actual, expected, strict=True):
            assert_equal_throughout(*pair)
    else:
        np.testing.assert_array_equal(actual, expected, strict=True)


@pytest.mark.parametrize("kind", ["curved", "kink", "dropped", "samples", "gradients"])
def test_a_saved_analysis_opens_whole(results, path, kind):
    (result := results[kind]).save(path)
    loaded = gas.load(path)
    assert_equal_throughout(loaded, result)
    assert_same(loaded, result, PROBE)
    actual, expected = loaded.subspace, result.subspace
    assert loaded.surrogate.subspace is actual
    assert not (actual.eigenvalues.flags.writeable or loaded.mean.replicates.flags.writeable)
    np.testing.assert_array_equal(actual.b_matrix, expected.b_matrix)
    np.testing.assert_array_equal(actual.activity_scores(), expected.activity_scores())
    if kind == "samples":
        with pytest.raises(ValueError, match="no B matrix"):
            actual.bootstrap()
    else:
        assert_equal_throughout(actual.bootstrap(10, rng=0), expected.bootstrap(10, rng=0))
    loaded.save(again := path.with_name("again"))
    assert again.read_bytes() == path.read_bytes()


@pytest.mark.parametrize("kind", ["curved", "samples"])
def test_a_loaded_analysis_plots(results, path, kind):
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    results[kind].save(path)
    figures = gas.load(path).plot(), results[kind].plot()
    actual, expected = ([line.get_xydata() for ax in f.axes for line in ax.lines] for f in figures)
    assert actual
    assert_equal_throughout(actual, expected)
    for figure in figures:
        pyplot.close(figure)


@pytest.mark.slow
def test_a_new_process_predicts_the_same_without_the_model(results, tmp_path):
    for kind, result in results.items():
        result.save(tmp_path / kind)
    script = f"import gas; print([gas.load(k).surrogate({PROBE}).tolist() for k in {[*results]}])"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert json.loads(printed) == [result.surrogate(PROBE).tolist() for result in results.values()]


def test_a_stored_quantile_table_has_its_stated_accuracy(results, path):
    results["curved"].save(path)
    table = unwrap(gas.load(path).subspace).inputs.marginals[2].stored
    scores = np.linspace(-7, 7, 1001)
    errors = np.abs(CURVED["c"].cdf(table.value(scores)) - CURVED["c"].cdf(np.exp(0.1 * scores)))
    assert table.error <= 1e-14 and errors.max() < 1e-13


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_save_that_fails_leaves_the_old_file_and_nothing_else(results, path, monkeypatch, error):
    def fail(stream, array):
        stream.write(b"half an array")
        raise error

    before = path.read_bytes()
    monkeypatch.setattr(archive, "write_array", fail)
    with pytest.raises(type(error)):
        results["curved"].save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")
def test_permissions_are_ordinary_and_outlive_a_save_as_links_do(results, path):
    (ordinary := path.with_name("ordinary")).touch()
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    (link := path.with_name("link")).symlink_to(path)
    results["curved"].save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o640
    assert gas.load(path).subspace.names == ("a", "b", "c")


def test_a_study_is_neither_overwritten_nor_loaded(results, tmp_path):
    study = gas.Study(path := tmp_path / "runs", 2, budget=100)
    with pytest.raises(FileExistsError, match="lose its runs"):
        results["kink"].save(path)
    with pytest.raises(ValueError, match=r"Study\(path\)\.result"):
        gas.load(path)
    assert len(study.ask()[0])


def test_a_missing_file_or_folder_is_named(results, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent/result'"):
        results["kink"].save(tmp_path / "absent" / "result")
    with pytest.raises(FileNotFoundError, match="absent"):
        gas.load(tmp_path / "absent")
    assert not list(tmp_path.iterdir())


def test_every_truncation_is_a_clear_error(path):
    whole = path.read_bytes()
    for size in [*range(2, len(whole), 997), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            gas.load(path)


@pytest.mark.slow
def test_a_changed_byte_is_an_error_or_does_no_harm(results, path):
    whole, refused = path.read_bytes(), 0
    places = [*range(5, len(whole) - 2000, 397), *range(len(whole) - 2000, len(whole), 23)]
    for at in places:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x14]) + whole[at + 1 :])
        try:
            loaded = gas.load(path)
        except ValueError:
            refused += 1
        else:
            assert_equal_throughout(loaded, results["kink"])
    assert refused > len(places) / 2


def test_a_damaged_header_of_a_long_array_is_a_clear_error(path):
    gas.analyze(lambda x: x[:, 0], 3, budget=1000, rng=0, predictor=False).save(path)
    whole = path.read_bytes()
    start = whole.index(b"{'descr'", whole.index(b"runs.x.npy"))
    for at in range(start, whole.index(b"}", start) + 1):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with pytest.raises(ValueError, match="checksum of runs"):
            gas.load(path)


def test_a_foreign_file_is_a_clear_error(path):
    for content, message in [(b"", "is empty"), (b"x,y\n1,2\n", "not a saved analysis")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            gas.load(path)
    np.savez(other := path.with_suffix(".npz"), x=np.ones(3))
    with pytest.raises(ValueError, match="not a saved analysis"):
        gas.load(other)


@pytest.mark.parametrize(
    "member, old, new, message",
    [
        ("header.json", b'"version": 4', b'"version": 5', r"version 5.*upgrade"),
        ("header.json", b'"lognorm"', b'"describe"', "no distribution named 'describe'"),
        ("mean.replicates.npy", b"'<f8'", b"'|O' ", "allow_pickle=False"),
        (
            "subspace.eigenvectors.npy",
            b"(3, 3), }" + 8 * b" ",
            b"(99999, 99999), }",
            "cannot lie in",
        ),
    ],
)
def test_a_newer_file_or_one_that_names_code_is_refused(results, path, member, old, new, message):
    results["curved"].save(path)
    with zipfile.ZipFile(path) as members:
        content = {name: members.read(name) for name in members.namelist()}
    content[member] = content[member].replace(old, new)
    with zipfile.ZipFile(path, "w") as members:
        for name, data in content.items():
            members.writestr(name, data)
    with pytest.raises(ValueError, match=message):
        gas.load(path)


@pytest.mark.parametrize("limit", [None, 2**20])
def test_a_file_may_be_compressed_but_not_unpack_past_the_limit(results, path, monkeypatch, limit):
    results["curved"].save(path)
    with zipfile.ZipFile(path) as members:
        content = {name: members.read(name) for name in members.namelist()}
    content["header.json"] += b" " * 2**25
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as members:
        for name, data in content.items():
            members.writestr(name, data)
    if limit is None:
        assert_same(gas.load(path), results["curved"], PROBE)
    else:
        monkeypatch.setattr(archive, "_SAFE_BYTES", limit)
        with pytest.raises(ValueError, match=r"would unpack to .* limit is"):
            gas.load(path)
