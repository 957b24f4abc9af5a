"""Names the fields to PETSc, for the options of its preconditioner `fieldsplit`."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from hpcrom.solvers.linear.blocks import index_set
from hpcrom.solvers.linear.options import SolverOptions
from hpcrom.study.domain import Mask

_OWN_SPLITS = re.compile(r"pc_fieldsplit_(detect_saddle_point|block_size|\d+_fields)")


@dataclass(frozen=True)
class Splits:
    """This rank's rows of each field. The `multipliers` are some of their names."""

    fields: dict[str, Mask]
    multipliers: Collection[str]

    def doubled(self) -> "Splits":
        """For the real form of a complex matrix."""
        fields = {name: rows.repeat(2) for name, rows in self.fields.items()}
        return Splits(fields, self.multipliers)

    def name_fields(self, pc: PETSc.PC, options: SolverOptions) -> None:
        """One split for each field. A Schur complement has two, each named after all its fields."""
        values = options.values
        if values["pc_type"] != "fieldsplit" or any(map(_OWN_SPLITS.fullmatch, values)):
            return
        groups = [[name] for name in self.fields]
        if values.get("pc_fieldsplit_type") == "schur" and len(groups) > 2:
            last = list(self.multipliers or groups[-1])
            groups = [[name for name in self.fields if name not in last], last]
        pc.setType("fieldsplit")
        for names in groups:
            rows = index_set(pc.getOperators()[0], np.any([self.fields[n] for n in names], axis=0))
            pc.setFieldSplitIS(("_".join(names).lower(), rows))
            rows.destroy()
