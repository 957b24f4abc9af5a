"""`hpcrom solve` takes a table a batch at a time, with the answers that it has for each point."""

import json
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import hpcrom
from hpcrom.cli.answers import answer_table, print_answers
from hpcrom.cli.commands import solve
from hpcrom.cli.main import main
from hpcrom.cli.streaming import counter
from hpcrom.cli.streaming.columns import in_full
from hpcrom.study import tables, text

FORMATS = Path(__file__).parents[1] / "formats"
STEADY = FORMATS / "4/run"
ORBITS = FORMATS / "6/run"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(solve, "MOST_POINTS", 7)
    monkeypatch.setattr(tables, "CELLS_PER_PART", 10)
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)


def write_table(model, count):
    """Points from end to end of the model's one parameter."""
    (name,) = model.parameters
    ends = [end for branch in model.branches for pair in model.ranges(branch) for end in pair]
    values = np.linspace(min(ends), max(ends), count + 2)[1:-1]
    Path("in.csv").write_text("\n".join([name, *map(repr, values.tolist())]))
    return values


def run(model, *flags):
    return main(["solve", str(model), "--points", "in.csv", *flags])


@pytest.mark.parametrize("path", [STEADY, ORBITS], ids=["steady", "orbits"])
def test_each_form_is_that_of_the_single_answers(path, capsys):
    model = hpcrom.load(path)
    values = write_table(model, 20)
    asked = {"derivatives": True, "rates": model.rate_count > 0}
    flags = [f"--{flag}" for flag in asked if asked[flag]]
    by_branch = [model.solve_many(values, branch, **asked) for branch in model.branches]
    answers = [many[i] for i in range(len(values)) for many in by_branch if many.exists[i]]

    run(path, *flags, "--json", "--csv", "out.csv")
    assert json.loads(capsys.readouterr().out) == [answer.to_dict() for answer in answers]
    tables.write_csv(Path("expected.csv"), *answer_table(model, answers, **asked))
    assert Path("out.csv").read_bytes() == Path("expected.csv").read_bytes()
    run(path, *flags)
    printed = capsys.readouterr().out
    print_answers(model, answers, **asked)
    assert printed == capsys.readouterr().out


def test_batches_change_neither_answers_nor_messages(request, capsys):
    values = [1000] * 9 + write_table(hpcrom.load(STEADY), 30).tolist() + [2000]
    Path("in.csv").write_text("\n".join(["Re", *map(str, values)]))

    def results():
        assert run(STEADY, "--stable", "--json") == 2
        as_json = capsys.readouterr()
        assert run(STEADY) == 2
        rows = [line.split() for line in capsys.readouterr().out.splitlines()]
        answers = json.loads(as_json.out)
        words = [(own["parameters"], own["branch"], own["status"]) for own in answers]
        numbers = np.array([list(own["outputs"].values()) for own in answers], float)
        return as_json.err, words, [(*row[:2], row[-1]) for row in rows], numbers

    *whole, expected = results()
    request.getfixturevalue("small_batches")
    *batched, found = results()
    assert batched == whole and "Re=1000 lies outside" in whole[0] and "(10 of " in whole[0]
    assert found == pytest.approx(expected, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("4o;", "line 202, column Re: '4o' is not a number"),
        ("1,234;", "line 202, column Re: '1,234' may mean 1234"),
        ("40;left", "line 202: unknown branch 'left'"),
        ("40;;1", "line 202 has 3 cells"),
        ("4\x010;", "from line 202, it holds binary data"),
    ],
)
def test_a_bad_row_deep_in_the_table_loses_nothing(small_batches, capsys, row, cause):
    Path("in.csv").write_text("\n".join(["Re;branch", *["40;"] * 200, row, *["41;"] * 50]))
    Path("out.csv").write_text("earlier")
    assert run(STEADY, "--csv", "out.csv", "--json") == 2
    printed = capsys.readouterr()
    assert cause in printed.err and printed.err.count("\n") == 1 and printed.out == ""
    assert Path("out.csv").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "out.csv"]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_a_table_is_read_across_blocks(small_batches, encoding, line_end):
    """Only the last row shows what the comma means, and that the text is no ASCII."""
    lines = ["A title", "Re;branch;note", *['1,250;;"two', 'lines"'] * 40, "0,5;höher;"]
    Path("in.csv").write_bytes(line_end.join(lines).encode(encoding))
    table = tables.read_points(Path("in.csv"), ["Re"])
    assert table.points.ravel().tolist() == [1.25] * 40 + [0.5]
    assert (table.branches[-1], table.lines[-1]) == ("höher", 83)


def test_many_numbers_are_written_as_python_writes_each():
    rng = np.random.default_rng(0)
    any_bits = rng.integers(0, 2**64, 3000, np.uint64).view(float)
    powers = 10.0 ** np.arange(-12, 20)
    usual = np.outer([1, 1 - 2**-53, -1, *rng.uniform(-10, 10, 30)], powers).ravel()
    values = np.concatenate([any_bits, usual, [0.0, -0.0, np.nan, np.inf, -np.inf]])
    assert in_full(values, repr) == list(map(repr, values.tolist()))


def test_memory_does_not_grow_with_the_answers(monkeypatch):
    monkeypatch.setattr(solve, "MOST_POINTS", 500)
    monkeypatch.setattr(tables, "CELLS_PER_PART", 500)
    monkeypatch.setattr(text, "BLOCK_BYTES", 2**13)
    values = write_table(hpcrom.load(STEADY), 500)
    peaks = []
    for copies in (1, 3, 12):  # The first loads the libraries.
        np.savetxt("in.csv", np.tile(values, copies), header="Re")
        tracemalloc.start()
        run(STEADY, "--csv", "out.csv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < Path("out.csv").stat().st_size / 2


def test_only_a_long_table_shows_its_progress(small_batches, monkeypatch, capsys):
    write_table(hpcrom.load(STEADY), 20)
    monkeypatch.setattr(counter, "QUIET_SECONDS", 600)
    run(STEADY, "--json")
    quiet = capsys.readouterr()
    monkeypatch.setattr(counter, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(STEADY, "--json")
    shown = capsys.readouterr()
    assert quiet.err == "" and shown.out == quiet.out
    assert "read 10 points" in shown.err and "answered 14/20 points" in shown.err
