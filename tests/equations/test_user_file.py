"""An equations file imports and reads what lies beside it, and nothing of that outlives it."""

import importlib
import os
import sys
from pathlib import Path
from types import ModuleType

import h5py

from hpcrom.equations.user_file import UserFile, files_of, files_used

LAZY = """
def value():
    import properties
    return properties.K
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / "equations.py"


def value_of(file):
    names = file.names()
    with file.running():
        return names["value"]()


def test_an_edit_is_seen_that_keeps_the_size_and_the_time_of_a_cached_module(tmp_path, monkeypatch):
    path = write(tmp_path, {"equations.py": LAZY, "properties.py": "K = 1"})
    module = tmp_path / "properties.py"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    callers = importlib.import_module("properties")
    try:
        assert value_of(UserFile(path)) == 1
        before = module.stat()
        module.write_text("K = 2")
        os.utime(module, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert value_of(UserFile(path)) == 2
        assert sys.modules["properties"] is callers
    finally:
        del sys.modules["properties"]


def test_two_files_keep_their_own_modules_of_one_name(tmp_path):
    source = "import properties\n" + LAZY
    files = [
        UserFile(write(tmp_path / str(k), {"equations.py": source, "properties.py": f"K = {k}"}))
        for k in (1, 2)
    ]
    before = Path.cwd(), list(sys.path), list(sys.meta_path)
    functions = [file.names()["value"] for file in files]
    for expected, file, function in zip((1, 2), files, functions, strict=True):
        with file.running():
            assert function() == expected
    assert "properties" not in sys.modules
    assert (Path.cwd(), sys.path, sys.meta_path) == before


def test_all_that_is_imported_or_read_is_listed_and_nothing_else(tmp_path):
    source = """
import sys
from pathlib import Path
import h5py, numpy
sys.path.append(str(Path(__file__).parents[1] / "library"))

def value():
    import shared
    from laws.heat import K
    from plain import more
    with h5py.File("table.h5") as file:
        stored = file["k"][()]
    return shared.K + K + more.K + numpy.loadtxt(f"data/{2 + 2}.txt") + stored
"""
    files = {
        "equations.py": source,
        "../library/shared.py": "K = 1",
        "laws/__init__.py": "",
        "laws/heat.py": "from .base import K",
        "laws/base.py": "K = 20",
        "plain/more.py": "K = 300",
        "data/4.txt": "4000",
    }
    folder = tmp_path / "study"
    folder.mkdir()
    path = write(folder, files | {"unused.py": "", "numpy/notes.txt": ""})
    with h5py.File(folder / "table.h5", "w") as file:
        file["k"] = 50000
    with files_used() as used:
        assert value_of(UserFile(path)) == 54321
    assert used | {path} == {(folder / name).resolve() for name in (*files, "table.h5")}
    assert not {"shared", "laws", "laws.heat", "plain"} & sys.modules.keys()


def test_the_files_of_a_running_script_are_its_modules_and_the_data_they_name(
    tmp_path, monkeypatch
):
    (tmp_path / "script.py").write_text("import measured_part\nTABLE = 'table.csv'")
    (tmp_path / "measured_part.py").write_text("DATA = 'data.txt', 'absent.txt'")
    for name in ("table.csv", "data.txt", "unused.py"):
        (tmp_path / name).touch()
    module = ModuleType("measured_part")
    module.__file__ = str(tmp_path / "measured_part.py")
    monkeypatch.setitem(sys.modules, "measured_part", module)
    names = {path.name for path in files_of(tmp_path / "script.py")}
    assert names == {"script.py", "measured_part.py", "table.csv", "data.txt"}
