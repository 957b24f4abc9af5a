"""The commands, their JSON keys and their exit codes."""

import csv
import json

import pytest
from commands import hpcrom as command

from hpcrom.cli.main import COMMANDS, main
from hpcrom.studies import builtin_studies
from hpcrom.study.loader import load_study

KEYS = {
    "period",
    "minima",
    "maxima",
    "parameters",
    "branch",
    "cluster",
    "converged",
    "iterations",
    "outputs",
    "stable",
}
KEYS |= {"error_estimate", "output_errors", "status"}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert f"hpcrom {name}" in capsys.readouterr().out.partition("example")[2]


@pytest.mark.parametrize("name", builtin_studies())
def test_init_writes_a_study_that_loads(name, call, tmp_path):
    call("init", name, tmp_path / "mine.toml")
    study = load_study(tmp_path / "mine.toml")
    assert study.domain == load_study(name).domain
    assert study.equations is None or (tmp_path / study.equations.file).is_file()


def test_init_keeps_an_edited_file(call, tmp_path):
    (tmp_path / "mine.toml").write_text("edited")
    assert "exists" in call("init", "jet", tmp_path / "mine.toml", code=2).err
    assert (tmp_path / "mine.toml").read_text() == "edited"


def test_solve_answers_on_every_branch(call, jet):
    answers = json.loads(
        call("solve", jet / "model.h5", "--at", "Re=20", "--at", "re=50", "--json").out
    )
    pairs = [(a["parameters"]["Re"], a["branch"]) for a in answers]
    assert pairs == [(20, "symmetric"), (50, "symmetric"), (50, "lower"), (50, "upper")]
    assert all(set(answer) == KEYS and answer["converged"] for answer in answers)
    stable = json.loads(call("solve", jet, "--at", "Re=50", "--stable", "--json").out)
    assert stable == answers[2:]


def test_a_table_with_a_point_outside_loses_no_row(call, jet, tmp_path):
    (tmp_path / "in.csv").write_text(
        "Title\r\nRE;Branch\r\n40,5;lower\r\n20;lower\r\n20;\r\n", "utf-16"
    )
    done = call(
        "solve", jet, "--points", tmp_path / "in.csv", "--csv", tmp_path / "out.csv", code=2
    )
    assert "Re=20 lies outside branch lower" in done.err
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    found = [(row["Re"], row["branch"], row["status"], row["uy"][:1]) for row in rows[:2]]
    assert found == [("40.5", "lower", "ok", "-"), ("20.0", "lower", "outside", "")]
    assert rows[2]["branch"] == "symmetric"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--at", "Re=37,5"], "cannot read"),
        (["--at", "Re=nan"], "cannot read"),
        (["--at", "Gr=1"], "there are: Re"),
        (["--at", "Re=1,Re=2"], "twice"),
        (["--at", "Re=500"], "5 to 100"),
        (["--at", "Re=50", "--branch", "left"], "unknown branch"),
        (["--at", "Re=50", "--solver", "picard"], "unknown solver"),
        ([], "give a point"),
    ],
)
def test_bad_input_gets_one_line(call, jet, arguments, cause):
    done = call("solve", jet, *arguments, code=2)
    assert cause in done.err and done.err.count("\n") == 1 and done.out == ""


def test_validate_on_two_ranks(jet):
    done = command("validate", jet, "--at", "Re=44.4", "--ranks-per-solve", 2, "--json", ranks=2)
    checks = json.loads(done.stdout)
    assert [check["branch"] for check in checks] == ["symmetric", "lower", "upper"]
    for check in checks:
        assert set(check) == KEYS | {
            "full_outputs",
            "full_period",
            "error",
            "field_errors",
            "full_failure",
            "growth_rates",
            "growth_rate_errors",
            "full_growth_rates",
            "full_stable",
            "rate_error",
        }
        assert 0 < check["error"] < 1e-5
        assert check["outputs"] == pytest.approx(check["full_outputs"], abs=1e-6)


def test_info(call, jet):
    assert "pitchfork" in call("info", jet / "model.h5").out
    facts = json.loads(call("info", jet, "--json").out)
    assert facts["parameters"] == {"Re": [5, 100]} and facts["outputs"] == ["ux", "uy", "norm"]
