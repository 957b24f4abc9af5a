"""A model loads while h5py holds its file."""

import shutil
import subprocess
import sys

import h5py
import pytest

import hpcrom

HOLD = "import h5py, sys; file = h5py.File(*sys.argv[1:], locking=True); print(flush=True); input()"


def answer(path):
    solution = hpcrom.load(path).solve({"lambda": 30}, "positive")
    return solution.outputs, solution.fields()["u"].tolist()


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_in_this_process(logistic, tmp_path, mode):
    path = shutil.copy(logistic / "model.h5", tmp_path)
    with h5py.File(path, mode) as file:
        assert answer(path) == answer(logistic)
        assert file["snapshots/points"][()].size


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_in_another_process(logistic, tmp_path, mode):
    path = shutil.copy(logistic / "model.h5", tmp_path)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HOLD, path, mode], **pipes) as holder:
        assert holder.stdout.readline() == "\n"
        assert answer(path) == answer(logistic)
        holder.communicate("\n", timeout=60)


def test_a_loaded_model_keeps_no_one_from_writing(logistic, tmp_path):
    path = shutil.copy(logistic / "model.h5", tmp_path)
    model = hpcrom.load(path)
    model.solve({"lambda": 30}, "positive").fields()
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "mine"
