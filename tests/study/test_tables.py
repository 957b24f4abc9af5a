import csv
import io
import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcrom.errors import InputError
from hpcrom.study import tables
from hpcrom.study.tables import read_points, write_csv

repeatable = settings(derandomize=True, deadline=None, database=None, max_examples=60)
numbers = st.floats(allow_nan=False, allow_infinity=False)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "points.csv"


def read(path, text, names=("Re", "U"), encoding="utf-8", **options):
    path.write_bytes(text.encode(encoding))
    return read_points(path, names, **options)


@pytest.mark.parametrize(
    "text",
    [
        "Re,U\n37.5,-2\n1200,0.25\n",
        "Re\tU\r\n37.5\t-2\r\n1200\t0.25",
        "Re;U\n37,5;-2\n1200;0,25\n",
        "Re;U\n37.5;-2\n1200;0.25\n",
        "sep=;\nRe;U\n37,5;-2\n1,2E+03;,25\n",
        '"Re","U"\n"37,5","-2"\n"1200","0,25"\n',
        "Sweep of Re, U\n\nRe,U\n37.5,-2\n1200,0.25\n",
        "Runs;;\n;;\n;Re;U\n;37,5;-2\n;;\n\n;1200;0,25\n;;\n",
        'note,U,Re,\n"a, b\nc",-2,37.5,\n,0.25,1200\n',
        " RE , u \n 37.5 , \N{MINUS SIGN}2 \n+1200.,.25\n",
        "# Re,U\n3.75e+01,-2.0e+00\n1.2e+03,2.5e-01\n",
    ],
)
def test_layout_does_not_matter(path, text):
    table = read(path, text)
    assert table.points.tolist() == [[37.5, -2], [1200, 0.25]]
    assert table.branches == [None, None]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encoding_does_not_matter(path, encoding):
    table = read(path, "Re;Branch;U\r\n1,5;höher;2\r\n3;;4\r\n", encoding=encoding)
    assert table.points.tolist() == [[1.5, 2], [3, 4]]
    assert table.branches == ["höher", None]


def test_single_column_takes_decimal_commas(path):
    assert read(path, "Re\n37,5\n40\n", ["Re"]).points.tolist() == [[37.5], [40]]


def test_case_tells_parameters_apart_where_it_must(path):
    assert read(path, "u,U\n1,2\n", ["U", "u"]).points.tolist() == [[2, 1]]


def test_a_parameter_may_be_named_branch(path):
    table = read(path, "Re,branch\n1,2\n", ["Re", "branch"])
    assert (table.points.tolist(), table.branches) == ([[1, 2]], [None])


def test_other_numbers_settle_what_a_comma_means(path):
    assert read(path, "Re;U\n1,234;0,5\n").points.tolist() == [[1.234, 0.5]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header"),
        ("1,2\n3,4\n", "no header.*Re,U"),
        ("Re,V\n1,2\n", "no column U.*Re, V"),
        ("Re,U,Re\n1,2,3\n", "2 columns are named Re"),
        ("Re,U\n\n", "no points"),
        ("Title\nRe,U\n\n1,\n", "line 4, column U.*empty"),
        ("Re,U\n1,2\nnan,2\n", "line 3, column Re.*not a number"),
        ("Re,U\n1_0,2\n", "not a number"),
        ("Re,U\n1e999,2\n", "too large"),
        ("Re,U\n37,5,2\n", "line 2 has 3 cells.*semicolons"),
        ("Re;U\n1,234;2\n", "line 2, column Re.*may mean 1234"),
        ("Re;U\n0,5;1.234\n", "line 2, column U.*may mean 1234"),
        ("Re;U\n1.234,5;2\n", "thousands"),
        ('Re,U\n1,"2\n3,4\n', "line 2.*quotes"),
        pytest.param("title\n" * 101 + "Re,U\n1,2\n", "first 100 lines", id="long title"),
    ],
)
def test_refusal_names_its_cause(path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(path, text)


def test_large_or_missing_file_is_refused(path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_BYTES", 7)
    with pytest.raises(InputError, match="at most"):
        read(path, "Re,U\n1,2\n")
    with pytest.raises(InputError, match="cannot read"):
        read_points(path.with_name("missing.csv"), ["Re"])


@repeatable
@given(
    rows=st.lists(st.tuples(numbers, numbers), min_size=1, max_size=5),
    marks=st.sampled_from([",.", "\t.", "\t,", ";,", ";."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Second sweep, May", ""]]),
)
def test_numbers_are_read_exactly_in_any_dialect(path, rows, marks, encoding, newline, title):
    delimiter, decimal = marks
    body = [delimiter.join(f"{v:.17e}".replace(".", decimal) for v in row) for row in rows]
    text = newline.join([*title, f"Re{delimiter}U", *body])
    np.testing.assert_array_equal(read(path, text, encoding=encoding).points, rows)


@repeatable
@given(
    st.lists(
        st.tuples(numbers, st.text("ab é=+-@'\",;\t\n1.").map(str.strip)), min_size=1, max_size=5
    )
)
def test_written_table_reads_back(path, rows):
    write_csv(path, ["Re", "branch"], rows)
    table = read_points(path, ["Re"])
    assert table.points[:, 0].tolist() == [number for number, _ in rows]
    assert table.branches == [name or None for _, name in rows]


def written(*cells):
    with tempfile.TemporaryDirectory() as folder:
        write_csv(path := Path(folder, "table.csv"), cells, [cells])
        header, row = csv.reader(io.StringIO(path.read_bytes().decode("utf-8-sig")))
    assert header == row
    return row


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@a", "\t=a", "007", "1-2", "TRUE", "mar-1"])
def test_text_stays_text_in_a_spreadsheet(text):
    assert written(text) == ["'" + text]


def test_numbers_and_plain_text_are_written_as_they_are():
    row = written(-0.1, np.float64(1 / 3), np.int64(-3), math.nan, None, True, 'a;"b", c')
    assert row == ["-0.1", repr(1 / 3), "-3", "", "", "true", 'a;"b", c']


def test_only_text_beyond_ascii_gets_a_byte_order_mark(path):
    write_csv(path, ["a"], [[1]])
    assert path.read_bytes() == b"a\n1\n"
    write_csv(path, ["ä"], [[1]])
    assert path.read_bytes() == "ä\n1\n".encode("utf-8-sig")
