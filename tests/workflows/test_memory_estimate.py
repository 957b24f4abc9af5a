"""What a run will need is said before it starts."""

import json
import resource
import subprocess
from pathlib import Path

from mpi4py import MPI

import pytest
from commands import HPCROM, hpcrom, summary_of
from ranks import TIMEOUT, environment
from watching import only_error

from hpcrom.equations.build import equations_of
from hpcrom.errors import HpcromError
from hpcrom.mesh.census import Census
from hpcrom.parallel import memory
from hpcrom.study.loader import load_study
from hpcrom.workflows import memory_estimate
from hpcrom.workflows.launch import launched

HUGE = ["--set", "mesh.refine=110"]


def needs_with(monkeypatch, gigabytes, name, *overrides, ranks=1):
    monkeypatch.setattr(memory_estimate, "available_memory", lambda _: 1e9 * gigabytes)
    study = load_study(Path(name), overrides)
    census = Census.of_grid(study.mesh)
    elements = equations_of(study).elements(census, study.elements.order)
    return memory_estimate.needs_of(study, census, elements, MPI.COMM_SELF, ranks)


@pytest.mark.parametrize(
    ("gigabytes", "study", "method"),
    [
        (20, ["duct"], "lu"),
        (20, ["jet-paper", "mesh.refine=8"], "lu"),
        (5, ["jet-paper", "mesh.refine=8"], "lu"),
        (20, ["duct", "mesh.refine=2"], "single-lu"),
        (5, ["duct", "mesh.refine=2"], "lean-lu"),
        (20, ["duct", "mesh.refine=3.6"], "multigrid"),
        (20, ["duct", "mesh.refine=3.6", "solver.linear=direct"], "lean-lu"),
        (20, ["duct", "solver.linear=iterative"], "multigrid"),
        (20, ["duct", "mesh.refine=2", "solver.petsc={mat_mumps_icntl_22=1}"], "petsc"),
        (20, ["duct", "solver={linear='iterative', petsc={pc_type='fieldsplit'}}"], "petsc"),
    ],
)
def test_the_solver_is_chosen_by_size_and_memory(monkeypatch, gigabytes, study, method):
    assert needs_with(monkeypatch, gigabytes, *study).method == method


def test_the_advice_is_enough(monkeypatch):
    study = "duct", "mesh.refine=3.6", "solver.linear=direct"
    short = needs_with(monkeypatch, 4, *study)
    ranks = short.fewest_ranks("lean-lu")
    assert f"--ranks-per-solve {ranks} " in short.fault()[1]
    assert '"iterative"' in short.fault()[1]
    assert needs_with(monkeypatch, 4, *study, ranks=ranks).doubt() is None
    assert needs_with(monkeypatch, 4, *study, ranks=ranks - 1).doubt()


def test_32_bit_indices_are_refused_whatever_the_memory(monkeypatch):
    assert "32-bit" in needs_with(monkeypatch, 1e6, "jet", "mesh.refine=110").fault()[0]
    assert needs_with(monkeypatch, 1e6, "jet", "mesh.refine=110", ranks=3).fault() is None
    many = needs_with(monkeypatch, 1e6, "jet", "mesh.refine=110", "elements.order=8", ranks=9999)
    assert "64-bit" in many.fault()[1]


def test_a_grid_of_32_million_cells_is_refused_under_6_gb(tmp_path):
    def capped(*words):
        return subprocess.run(
            [*HPCROM, *words, "jet", *HUGE, "-o", tmp_path / "out"],
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2),
            env=environment(),
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
        )

    run, doctor = capped("run"), capped("doctor", "--json")
    assert (run.returncode, doctor.returncode) == (2, 1)
    assert "147,056,253 unknowns need about" in only_error(run.stderr)
    assert "--ranks-per-solve" in run.stderr and not (tmp_path / "out").exists()
    study = json.loads(doctor.stdout)["study"]
    assert study["cells"] == 32_670_000
    assert study["available_megabytes"] < 6000 < study["megabytes_per_rank"]


def test_the_doctor_foresees_a_run(jet):
    done = hpcrom("doctor", "jet", "--set", "mesh.refine=0.5", "--json", ranks=2)
    study, summary = json.loads(done.stdout)["study"], summary_of(jet)
    assert (study["unknowns"], study["advised_ranks_per_solve"]) == (summary["unknowns"], 1)
    assert study["linear_solver"] == summary["linear_solver"] == "lu"


def test_limits_of_control_groups_and_of_slurm_count(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    for folder, names in (
        (tmp_path, "max anon"),
        (tmp_path / "memory", "limit_in_bytes total_rss"),
    ):
        limit, used = names.split()
        folder.mkdir(exist_ok=True)
        (folder / f"memory.{limit}").write_text("900000000\n")
        (folder / "memory.stat").write_text(f"file 500000000\n{used} 200000000\n")
    assert memory.available_memory(MPI.COMM_SELF) == 7e8
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert memory.available_memory(MPI.COMM_SELF) < 3 * 100 * 2**20


def test_memory_that_runs_out_all_the_same_is_one_line():
    with pytest.raises(HpcromError, match="hpcrom doctor STUDY"), launched(MPI.COMM_SELF, 1):
        bytearray(2**60)
