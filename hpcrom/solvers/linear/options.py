"""The PETSc options of a linear solver, the fields that they name, and errors that blame them."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpcrom._files import digest
from hpcrom.errors import HpcromError, KeyedError
from hpcrom.parallel.groups import Comm
from hpcrom.solvers.linear.blocks import index_set
from hpcrom.solvers.linear.interface import PREFIX
from hpcrom.study.domain import Mask
from hpcrom.study.schema import Study

OUT_OF_MEMORY = "the linear solver ran out of memory; raise --ranks-per-solve"
_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 40,
    "mat_mumps_icntl_33": 1,  # The determinant, whose sign shows a branch point or a jump.
}
_KRYLOV = {
    "ksp_type": "fgmres",  # It minimizes the true residual, and allows inner iterations.
    "ksp_rtol": 1e-8,  # Two passes of refinement then reach round-off.
    "ksp_max_it": 2000,
    "ksp_gmres_restart": 200,  # Each restart forgets the small eigenvalue of a bifurcation.
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}
# Error codes, from petscerror.h.
NO_MEMORY = 55
_NO_SUCH_SOLVER = 92
_OWN_SPLITS = re.compile(r"pc_fieldsplit_(detect_saddle_point|block_size|\d+_fields)")
"""With one of these options, the user tells PETSc how to split the matrix."""
_KEY = ("solver", "petsc")
_instances = count()


def solver_digest(study: Study) -> str:
    """Returns a digest of all the solver's settings, those in PETSC_OPTIONS too."""
    options = sorted(_shared_options().items())
    words = [f"-{PREFIX}{key} {value or ''}".strip() for key, value in options]
    return digest(study.solver.model_dump(mode="json"), words)


def _shared_options() -> dict[str, str | None]:
    """Returns the options with PREFIX in PETSc's own database, without it. A flag has no value."""
    database = PETSc.Options()
    # The values of `getAll` end at their first space.
    keys = [key for key in database.getAll() if key.startswith(PREFIX)]
    return {key.removeprefix(PREFIX): database.getString(key, "") or None for key in keys}


def given_options(chosen: Mapping[str, Any], *, shared: bool = True) -> dict[str, Any]:
    """Returns the study's `chosen` options. With `shared`, PETSc's own fill in the other keys."""
    own = {key.lstrip("-").lower(): value for key, value in chosen.items()}
    for key in own:
        if not re.fullmatch(r"\w{1,200}", key, re.ASCII):
            raise KeyedError(_KEY, f"'{key}' is not the name of an option")
    return _shared_options() | own if shared else own


def split_prefix(fields: Sequence[str]) -> str:
    """Returns the prefix of the options for the solver of the block of these fields."""
    return f"fieldsplit_{'_'.join(fields).lower()}_"


def _of_part(options: Mapping[str, Any], part: str) -> dict[str, Any]:
    """Returns the options that start with this prefix, without it."""
    return {key.removeprefix(part): value for key, value in options.items() if key.startswith(part)}


class SolverOptions:
    """One solver's options: the defaults, then PETSc's own with PREFIX, then the study's.

    They are in PETSc's database only while in use, since it prints those left over at exit.
    The solver of a `part` takes only the options that start so, and has `defaults` of its own.

    Attributes:
        chosen: the study's options.
        given: those and PETSc's own.
        values: those and the defaults.
        direct: whether the preconditioner is a complete factorization.
        used: the options that PETSc has read so far.
    """

    def __init__(
        self,
        chosen: Mapping[str, Any],
        ranks: int,
        part: str = "",
        defaults: Mapping[str, Any] = {},
    ) -> None:
        self.prefix = f"{PREFIX}{next(_instances)}_"
        self._part = part
        self.chosen = _of_part(given_options(chosen, shared=False), part)
        self.given = _of_part(given_options(chosen), part)
        values = {**defaults, **self.given}
        self.direct = values.get("pc_type", "lu") in ("lu", "cholesky")
        self.values = _KRYLOV | (_DIRECT if self.direct else {}) | values
        self.used: set[str] = set()
        self._refuse_unusable(ranks)

    @classmethod
    def inner(cls, **defaults: Any) -> "SolverOptions":
        """Returns options for an inner solver that the study cannot set. By default it is LU."""
        return cls({}, ranks=1, part="inner_", defaults=defaults)

    def _refuse_unusable(self, ranks: int) -> None:
        """Raises for options that would give a wrong answer, or an obscure error of PETSc."""
        for key in self.given:
            # Residuals and transposes would be taken of the scaled matrix, and agree with it.
            if key.endswith("ksp_diagonal_scale"):
                raise self.fault(f"cannot take {key}, which overwrites the matrix")
        name = self.values["pc_type"]
        package = self.values.get("pc_factor_mat_solver_type")
        if ranks > 1 and name in ("ilu", "icc") and package in (None, "petsc"):
            blocks = f'pc_type = "bjacobi" with sub_pc_type = "{name}"'
            raise self.fault(f"works on one rank only; for {ranks} ranks per solve, use {blocks}")

    def fault(self, what: str) -> HpcromError:
        """Returns an error that ends the run, as no shorter step would avoid it."""
        message = f"the linear solver ({self.name}) {what}"
        return KeyedError(_KEY, message) if self.chosen else HpcromError(message)

    @property
    def name(self) -> str:
        """The solver's name for messages, such as "fgmres with ilu" or "lu by mumps"."""
        method = self.values["ksp_type"]
        name = str(self.values["pc_type"])
        if not self.direct:
            return f"{method} with {name}"
        name += f" by {self.values['pc_factor_mat_solver_type']}"
        return name if method == "preonly" else f"{method} with {name}"

    @property
    def divides_by_diagonal(self) -> bool:
        """Whether it is SOR on all of the matrix, or on its blocks, with no shift."""
        sor = "sor" in (self.values["pc_type"], self.values.get("sub_pc_type"))
        return sor and not any(key.endswith("pc_sor_diagonal_shift") for key in self.values)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """PETSc sees the options within this block."""
        database = PETSc.Options(self.prefix)
        try:
            with self.explaining():
                for key, value in self.values.items():
                    database[key] = value
                yield
        finally:
            for key in self.values:
                if PETSc.Options().used(self.prefix + key):
                    self.used.add(key)
                    # This marks a shared option as used too.
                    PETSc.Options(PREFIX).hasName(self._part + key)
                del database[key]

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turns an error of PETSc that the options may have caused into one line."""
        try:
            yield
        except PETSc.Error as error:
            if error.ierr == NO_MEMORY:
                raise HpcromError(OUT_OF_MEMORY) from None
            if not (self.given or error.ierr == _NO_SUCH_SOLVER):
                raise
            lines = [line.partition("] ")[2] for line in str(error).splitlines()]
            cause = " ".join(line for line in lines if line and "() at " not in line)
            message = f"PETSc refuses the linear solver ({self.name}): {cause}"
            raise KeyedError(_KEY, message) from None

    def check_used(self, comm: Comm) -> None:
        """Collective. Raises for a study's option that no rank has read, such as a misspelt one."""
        unused = sorted(set(self.chosen).difference(*comm.allgather(self.used)))
        if unused:
            names = ", ".join(self._part + key for key in unused)
            raise KeyedError(_KEY, f"the chosen solver has no option {names}")


@dataclass(frozen=True)
class Splits:
    """This rank's rows of each field, by name, for PETSc's preconditioner `fieldsplit`."""

    fields: dict[str, Mask]
    multipliers: Collection[str]

    def doubled(self) -> "Splits":
        """Returns the splits of the real form of a complex matrix, where each row becomes two."""
        fields = {name: rows.repeat(2) for name, rows in self.fields.items()}
        return Splits(fields, self.multipliers)

    def name_fields(self, pc: PETSc.PC, options: SolverOptions) -> None:
        """Collective. Gives a `fieldsplit` preconditioner one split for each field.

        A Schur complement takes only two, so the second holds the multipliers or else the last
        field, and the first holds the rest. Each is named after all its fields.
        """
        values = options.values
        if values["pc_type"] != "fieldsplit" or any(map(_OWN_SPLITS.fullmatch, values)):
            return
        groups = [[name] for name in self.fields]
        if values.get("pc_fieldsplit_type") == "schur" and len(groups) > 2:
            last = list(self.multipliers or groups[-1])
            groups = [[name for name in self.fields if name not in last], last]
        pc.setType("fieldsplit")
        for names in groups:
            chosen = np.any([self.fields[name] for name in names], axis=0)
            rows = index_set(pc.getOperators()[0], chosen)
            pc.setFieldSplitIS(("_".join(names).lower(), rows))
            rows.destroy()
