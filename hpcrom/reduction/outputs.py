"""Projects the outputs on the stored modes of one cluster. A task for a group.

An output is a row that is affine in the amplitudes, or several rows whose 2-norm it is. A force
adds the reaction w . R(u), for its own test function w. Any integral that is not quadratic and
affine gets a quadrature of its own. So nothing here needs the projected equations, or a solve.

Orbits have the rows of one instant after the other, and a last output, which is omega.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import repeat

import numpy as np

from hpcrom.continuation.context import Load, SolverContext
from hpcrom.fom.outputs import Functional
from hpcrom.parallel.groups import allreduce
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.hyper.training import InstantOfModes, OutputRules
from hpcrom.reduction.instants import Instants, instants_of
from hpcrom.reduction.modes import Modes, is_multiplier, norm_matrix, read_modes
from hpcrom.reduction.projection import weak_rows
from hpcrom.reduction.records import CoupledRows, StoredRows
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.sampled_integrand import Samples
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.domain import Array


def project_outputs(
    context: SolverContext, key: str, basis_key: str, basis: LocalBasis, snapshots: SnapshotSet
) -> StoredRows:
    """Returns the record with this key, which has a set of rows for each output."""
    context = context.of(snapshots.orbit)
    instants = instants_of(context.system)
    model = instants.model
    measured = _measured(instants, context.load, basis, snapshots)
    noise = _noise(instants, context.load, snapshots, basis.reference)

    modes = read_modes(context, basis_key, basis)
    sets = _exact_rows(instants, modes)
    for terms in instants.frequency_readings(modes.carried):
        sets.append(CoupledRows(terms, np.zeros((len(terms), len(modes.multipliers)))))

    def at_instants() -> Iterator[InstantOfModes]:
        for values in modes.in_time(instants):
            yield InstantOfModes(model.expanded(values.carried), values.multipliers)

    integrals = OutputRules(
        system=instants.steady,
        basis=basis,
        snapshots=snapshots,
        instants=instants.count,
        at_instants=at_instants,
    )()
    record = StoredRows.of(key, sets, Samples([], integrals))
    return replace(record, measured=measured, noise=noise.tolist())


def _exact_rows(instants: Instants, modes: Modes) -> list[CoupledRows]:
    """Returns for each output its rows at all instants, one instant after the other."""
    system = instants.steady
    outputs = list(system.problem.outputs.values())
    signals: list[list[CoupledRows]] = [[] for _ in outputs]
    for values in modes.in_time(instants):
        for signal, output in zip(signals, outputs, strict=True):
            signal.append(_own_rows(system, output, values))

    forces = {i: output.test for i, output in enumerate(outputs) if output.test is not None}
    if forces:
        tests = np.array(list(forces.values())) * system.unknowns.carried
        weak = partial(repeat, tests, instants.count)
        reactions = weak_rows(instants, weak, modes, forces=len(forces))
        for instant in range(instants.count):
            for row, i in enumerate(forces, start=instant * len(forces)):
                signals[i][instant] += reactions[row : row + 1]
    return [CoupledRows.stack(signal) for signal in signals]


def _own_rows(system: FullOrderSystem, output: Functional, modes: Modes) -> CoupledRows:
    """Returns the rows of a norm, or else one row for the part of an output that is affine in u."""
    model = system.model
    count = len(model.coefficients)
    if output.norm is not None and not output.powers:
        steady = Instants(system)
        matrix = norm_matrix(steady, output.norm, modes)
        if is_multiplier(steady, output.norm):
            zeros = np.zeros((len(matrix), len(modes.carried)))
            return CoupledRows(Quadratics.constant(count, zeros), matrix)
        zeros = np.zeros((len(matrix), len(modes.multipliers)))
        return CoupledRows(Quadratics.constant(count, matrix), zeros)
    linear = np.zeros((count, 1, len(modes.carried)))
    coupling = np.zeros((1, len(modes.multipliers)))
    for factor, vector in output.linear:
        linear[model.coefficients.index(factor), 0] += allreduce(model.comm, modes.carried @ vector)
        coupling += allreduce(model.comm, modes.multipliers @ vector)
    for factor, number in output.constant:
        linear[model.coefficients.index(factor), 0, 0] += number
    return CoupledRows(Quadratics.straight(linear), coupling)


def _measured(instants: Instants, load: Load, basis: LocalBasis, snapshots: SnapshotSet) -> Array:
    """Returns the full-order outputs of the basis's snapshots, (members, outputs)."""
    system = instants.system
    measured = []
    for i in basis.members.tolist():
        system.solver.meter.checkpoint()
        (state,) = load(snapshots.keys[i], "state")
        measured.append(list(system.outputs(state, snapshots.points[i]).values()))
    return np.array(measured)


def _noise(instants: Instants, load: Load, snapshots: SnapshotSet, snapshot: int) -> Array:
    """Returns how much each output changes, if a snapshot changes by what a solve leaves open."""
    system = instants.system
    point = snapshots.points[snapshot]
    (state,) = load(snapshots.keys[snapshot], "state")
    # Integrals notice a uniform change, and derivatives a rough one.
    pattern = 1.0 + 0.5 * system.unknowns.signs(3)
    moved = state.copy()
    for mask, size in zip(instants.masks, snapshots.coordinates.sizes.values(), strict=True):
        moved += mask * pattern * size.uncertainty
    before = np.array(list(system.outputs(state, point).values()))
    after = np.array(list(system.outputs(moved, point).values()))
    return np.nan_to_num(np.abs(after - before), posinf=0)
