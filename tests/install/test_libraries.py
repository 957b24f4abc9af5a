"""A quick pass through what each dependency does for hpcrom. oldest.py repeats it on old ones."""

import json
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from hpcrom.cli.main import main
from hpcrom.cli.progress import Display
from hpcrom.reduction.clustering import partitions
from hpcrom.study.schema import Clustering

PNG = b"\x89PNG"


@pytest.fixture
def answer(tmp_path, monkeypatch, capsys):
    """answer(command, *flags) is the JSON of a command on the run of format 1, copied to `run`."""
    shutil.copytree(Path(__file__).parents[1] / "formats/1/run", tmp_path / "run")
    monkeypatch.chdir(tmp_path)

    def answer(command, *flags):
        assert main([command, "run", *flags, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return answer


def test_the_report(answer):
    assert main(["report", "run"]) == 0
    assert "<img" in Path("run/report.html").read_text()
    assert Path("run/figures/diagram.png").read_bytes().startswith(PNG)


def test_a_target_is_met_where_a_solve_gave_it(answer):
    (solved,) = answer("solve", "--at", "Re=43", "--branch", "lower", "--vtk", "lower.vtu")
    assert b"<VTKFile" in Path("lower.vtu").read_bytes()
    found = answer("optimize", "--target", f"uy={solved['outputs']['uy']}", "--branch", "lower")
    assert [hit["parameters"]["Re"] for hit in found["solutions"]] == pytest.approx([43], rel=1e-6)


@pytest.mark.parametrize("words", [["sweep"], ["uq", "--over", "Re=normal(36,2)"]], ids=str)
def test_an_analysis_and_its_picture(answer, words):
    assert "lower" in json.dumps(answer(*words, "--plot", "picture.png"))
    assert Path("picture.png").read_bytes().startswith(PNG)


def test_k_means_parts_two_clouds():
    coordinates = np.array([[0, 0.1, 0.2, 5, 5.1, 5.2], [0, 0.1, 0, 1, 1.1, 1]])
    found = partitions(MPI.COMM_SELF, coordinates, Clustering(count=2))
    assert found[2].labels.tolist() in ([0, 0, 0, 1, 1, 1], [1, 1, 1, 0, 0, 0])


def test_progress_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    with Display() as display:
        display.stage("snapshot_matrix")
    assert "snapshot matrix" in capsys.readouterr().err
