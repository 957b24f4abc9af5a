"""A model file that is not sound gets one line, and never a wrong answer."""

import random
import shutil
from collections import Counter

import h5py
import pytest
from commands import hpcrom
from watching import command, only_error

from hpcrom import ModelFileError, load


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99


def foreign(path):
    with h5py.File(path, "w") as file:
        file["x"] = [1.0]


def hollow(path):
    with h5py.File(path, "r+") as file:
        del file["clusters/1"]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (newer, "install a newer hpcrom"),
        (foreign, "not a model file"),
        (hollow, "damaged"),
        (lambda path: path.write_text("Re,uy\n"), "not a model file"),
        (lambda path: path.write_bytes(b""), "not a model file"),
        (lambda path: path.write_bytes(path.read_bytes()[:20]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), "truncated"),
        (lambda path: path.unlink(), "No such file"),
    ],
)
def test_one_line(small, tmp_path, spoil, words):
    path = tmp_path / "model.h5"
    shutil.copy(small / "model.h5", path)
    spoil(path)
    done = hpcrom("solve", path, "--at", "lambda=30", code=2)
    assert words in only_error(done.stdout + done.stderr)
    assert command(["info", path]) == (2, done.stderr)


def test_a_flipped_bit_is_refused_or_harmless(small, tmp_path):
    def answers(path):
        model = load(path)
        found = [model.solve({"lambda": x}, b) for b, x in (("positive", 30), ("negative", 10))]
        return [(s.outputs, s.fields()["u"].tobytes()) for s in found]

    data, expected = (small / "model.h5").read_bytes(), answers(small)
    chance, outcomes, path = random.Random(0), Counter(), tmp_path / "model.h5"
    for position in [*range(0, 400, 8), *chance.sample(range(len(data)), 100)]:
        spoilt = bytearray(data)
        spoilt[position] ^= 1 << chance.randrange(8)
        path.write_bytes(spoilt)
        try:
            outcomes["same" if answers(path) == expected else "wrong"] += 1
        except ModelFileError as error:
            outcomes["refused" if "\n" not in str(error) else "wordy"] += 1
    assert set(outcomes) == {"same", "refused"}
