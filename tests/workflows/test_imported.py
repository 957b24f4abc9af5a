"""Models of another solver's snapshots."""

import sys

import h5py
import numpy as np
import pytest
from commands import hpcrom as command
from commands import run_study
from ranks import mpiexec
from scipy.stats import qmc

import hpcrom
from hpcrom.reduction.imported import arrays
from hpcrom.study.schema import SnapshotsSection

X = np.linspace(0, 1, 301)
STUDY = """
[snapshots]
file = "states.npy"
table = "points.csv"

[parameters]
a = [0, 1]

[outputs]
middle = { probe = "state", at = [150], scale = 2 }
norm = { norm = "state" }
"""


def state(a, side=1, b=0.0):
    return side * np.exp(-((X - 0.3 - 0.4 * a) ** 2) / (0.05 + 0.03 * b)) + 0.2 * X


def write_study(folder, count=30):
    """Two branches, in shuffled order."""
    rows = [(a, side) for a in np.linspace(0.1, 0.9, count) for side in (1, -1)]
    rows = np.random.default_rng(0).permutation(rows)
    lines = [f"{a},{'up' if side > 0 else 'down'}" for a, side in rows]
    (folder / "points.csv").write_text("\n".join(["a,branch", *lines]))
    np.save(folder / "states.npy", [state(a, side) for a, side in rows])
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.mark.slow
def test_interpolates_alike_on_any_number_of_ranks(tmp_path):
    study, answers = write_study(tmp_path), []
    for ranks in (1, 3):
        summary = run_study(study, tmp_path / f"out{ranks}", ranks=ranks)
        assert (summary["snapshots"], summary["unknowns"]) == (60, 301)
        assert 0 < summary["validation"]["max_error"] < 1e-4
        model = hpcrom.load(tmp_path / f"out{ranks}")
        for branch, side in (("up", 1), ("down", -1)):
            for a in (0.1, 0.333, 0.61, 0.9):
                answer, exact = model.solve({"a": a}, branch), state(a, side)
                assert np.abs(answer.fields()["state"] - exact).max() < 1e-6
                expected = {"middle": 2 * exact[150], "norm": np.linalg.norm(exact)}
                assert answer.outputs == pytest.approx(expected, abs=1e-5)
        answers.append(model.solve_many(np.linspace(0.1, 0.9, 99), "up"))
    assert (answers[0].cluster == answers[1].cluster).all()
    assert answers[0].outputs["middle"] == pytest.approx(answers[1].outputs["middle"], abs=1e-8)
    assert model.interpolates and answer.stable is None and np.isnan(answer.error_estimate)
    with pytest.raises(hpcrom.OutOfRangeError, match=r"0\.1 to 0\.9"):
        model.solve({"a": 0.95}, "up")
    assert (
        "another solver" in command("validate", tmp_path / "out1", "--at", "a=0.5", code=2).stderr
    )


def test_scattered_points_cover_their_hull(tmp_path):
    points = qmc.Sobol(2, seed=0).random(256)
    points = points[points.sum(axis=1) < 1.3]
    np.savetxt(tmp_path / "points.csv", points, delimiter=",", header="a,b", comments="")
    np.save(tmp_path / "states.npy", [state(a, 1, b) for a, b in points])
    (tmp_path / "study.toml").write_text(STUDY.replace("a = [0, 1]", "a = [0, 1]\nb = [0, 1]"))
    hpcrom.run(tmp_path / "study.toml", tmp_path / "out")
    model = hpcrom.load(tmp_path / "out")
    for a, b in [(0.2, 0.3), (0.7, 0.4), (0.25, 0.8)]:
        found = model.solve({"a": a, "b": b}).fields()["state"]
        assert np.abs(found - state(a, 1, b)).max() < 1e-4
    assert list(model.solve_many([[0.5, 0.5], [0.9, 0.9]]).status) == ["ok", "outside"]
    ((low, high),) = model.ranges("main", {"b": 0.8})
    assert low < 0.05 and 0.45 < high < 0.5
    assert hpcrom.write_report(tmp_path / "out").stat().st_size > 10_000


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file.create_dataset("flow/u", data=array, compression="gzip")


def save_virtual(path, array):
    """As a dataset whose values lie in another file."""
    save_hdf5(path.with_name("values.h5"), array)
    layout = h5py.VirtualLayout(array.shape, array.dtype)
    layout[...] = h5py.VirtualSource("values.h5", "flow/u", array.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("u", layout)


@pytest.mark.parametrize("by_rows", [True, False])
@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("a.npy", lambda path, array: np.save(path, np.asfortranarray(array).astype(">f4"))),
        ("a.npz", lambda path, array: np.savez(path, u=array)),
        ("a.npz", lambda path, array: np.savez_compressed(path, u=array)),
        ("a.h5", save_hdf5),
        ("a.h5", save_virtual),
    ],
)
def test_slices_of_every_format(tmp_path, monkeypatch, name, save, by_rows):
    monkeypatch.setattr(arrays, "_VALUES_PER_READ", 40)
    values = np.arange(4 * 11 * 3.0).reshape(4, 11, 3)
    save(tmp_path / name, values if by_rows else np.moveaxis(values, 0, -1))
    section = SnapshotsSection(file=str(tmp_path / name), table="")
    source = arrays.find_array(section, 4, tmp_path / "scratch")
    firsts, blocks = zip(*source.blocks(slice(7, 29)), strict=True)
    assert firsts[0] == 7 and max(block.size for block in blocks) <= 40
    assert (np.hstack(blocks) == values.reshape(4, -1)[:, 7:29]).all()


def with_nan(folder):
    values = np.load(folder / "states.npy")
    values[4, 200] = np.nan
    np.save(folder / "states.npy", values)


def edit(name, old, new):
    return lambda folder: (folder / name).write_text((folder / name).read_text().replace(old, new))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (with_nan, "snapshot 5 holds a value that is not finite"),
        (lambda f: np.save(f / "states.npy", np.ones((7, 301))), "lists 12 snapshots"),
        (lambda f: np.save(f / "states.npy", np.ones((12, 12))), "set layout"),
        (lambda f: np.save(f / "states.npy", np.ones((12, 301), complex)), "not real"),
        (lambda f: np.save(f / "states.npy", np.ones((12, 301), object)), "not real"),
        (lambda f: (f / "states.npy").write_bytes((f / "states.npy").read_bytes()[:999]), "trunc"),
        (lambda f: (f / "states.npy").unlink(), "cannot read"),
        (edit("points.csv", "down", "up"), "two snapshots at"),
        (edit("study.toml", "[0, 1]", "[0, 0.5]"), "outside the ranges"),
        (edit("study.toml", "[150]", "[301]"), "values 0 to 300"),
        (edit("study.toml", "[outputs]", "[sampling]\ncount = 3\n[outputs]"), "no use with"),
    ],
)
def test_bad_input_is_named(tmp_path, spoil, cause):
    study = write_study(tmp_path, 6)
    spoil(tmp_path)
    with pytest.raises(hpcrom.InputError, match=cause):
        hpcrom.run(study, tmp_path / "out")
    assert not (tmp_path / "out" / "model.h5").exists()


def test_rank_0_fails_while_the_others_wait_to_send_it_their_modes(tmp_path):
    """A folder in the way of the model's scratch file stops rank 0 before it receives any."""
    script = """
import pathlib, sys, types, uuid
import hpcrom._files
from hpcrom.cli.main import main

hpcrom._files.uuid = types.SimpleNamespace(uuid4=lambda: uuid.UUID(int=0))
from hpcrom.workflows.run.imported import ImportedSnapshots

def write(self, path, trained, plain=ImportedSnapshots.write):
    path.with_name(f".{path.name}.{12 * '0'}.partial").mkdir(exist_ok=True)
    plain(self, path, trained)

ImportedSnapshots.write = write
sys.exit(main(sys.argv[1:]))
"""
    arguments = "run", write_study(tmp_path), "-o", tmp_path / "out"
    done = mpiexec(3, sys.executable, "-c", script, *arguments, timeout=90)
    (error,) = [line for line in done.stderr.splitlines() if line.startswith("error:")]
    assert (done.returncode, "cannot write" in error, "model.h5" in error) == (1, True, True)
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out" / "model.h5").exists()
