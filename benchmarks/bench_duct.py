"""The duct at 183,192 unknowns, on two ranks per solve, against the same run of the release."""

from common import Row, Setup, require
from launches import against_release

import hpcrom


def measure(setup: Setup) -> list[Row]:
    row = against_release(setup, "duct", setup.duct, target=2, ranks=2, ranks_per_solve=2)
    answers = hpcrom.load(setup.duct_run()).solve_many({"Re": range(10, 61)}, "main")
    require(all(answers.stable), "the flow in the duct is not called stable")
    return [row]
