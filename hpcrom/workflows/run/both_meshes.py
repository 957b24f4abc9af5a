"""Sets the critical points and the outputs of the two meshes side by side. It is not collective.

Their difference is about the error of the coarser mesh, and so bounds that of the finer one.
"""

import numpy as np

from hpcrom.continuation.confirmation.tasks import Confirmed
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.formats.records import Results
from hpcrom.formats.summary import CoarseSummary, ComparedOutput, ComparedPoint
from hpcrom.rom.data import Bifurcation
from hpcrom.study.domain import Domain
from hpcrom.workflows.folder import CoarseFacts

_SAME_POINT = 0.1
"""Two critical points of one kind are the same on both meshes within this share of the ranges."""
_TIE_DIGITS = 6
"""Distances are rounded to so many decimals, so that the names decide between mirror images."""


def compare_meshes(
    coarse: CoarseFacts, diagram: BifurcationDiagram, domain: Domain, known: Results
) -> CoarseSummary:
    """Returns what the summary says of the discretization that has led to this diagram."""
    first_slices = len(diagram.slices) - diagram.added
    steady = [s for s in diagram.segments if s.phase is None and s.slice_index < first_slices]
    confirmed = 0
    total = 0
    largest: dict[tuple[str, str], ComparedOutput] = {}
    for segment in steady:
        for node in (node for node in segment.nodes if not node.singular):
            total += 1
            if "outputs" not in known[node.key]:
                continue
            confirmed += 1
            where = domain.named(domain.from_scaled(np.array([node.lam, *node.fixed])))
            for name, values in known.read(Confirmed, node.key).outputs.items():
                compared = ComparedOutput(name, segment.name, where, *values)
                before = largest.setdefault((segment.name, name), compared)
                if 0 <= node.lam <= 1 and compared.difference > before.difference:
                    largest[segment.name, name] = compared

    names = {segment.name for segment in steady}
    fine = [
        point
        for point in diagram.bifurcations
        if point.branch in names and _lies_on_one(point, diagram.slices[:first_slices], domain)
    ]
    return CoarseSummary(
        origin=coarse.origin,
        unknowns=coarse.unknowns,
        nodes=total,
        confirmed_nodes=confirmed,
        bifurcations=_paired(fine, coarse.bifurcations, domain),
        outputs=list(largest.values()),
    )


def _scaled(point: Bifurcation, domain: Domain) -> np.ndarray:
    return domain.to_scaled(np.array(domain.ordered(point.parameters)))


def _lies_on_one(point: Bifurcation, slices: np.ndarray, domain: Domain) -> bool:
    return bool(np.isclose(slices, _scaled(point, domain)[1:]).all(axis=1).any())


def _paired(
    fine: list[Bifurcation], coarse: list[Bifurcation], domain: Domain
) -> list[ComparedPoint]:
    """Pairs the points of one kind, the nearest first. One that is left over stands alone."""
    coarse = [x for x in coarse if domain.contains(np.array(domain.ordered(x.parameters)))]
    candidates = []
    for i, own in enumerate(fine):
        for j, other in enumerate(coarse):
            distance = float(np.abs(_scaled(own, domain) - _scaled(other, domain)).max())
            if own.kind == other.kind and distance <= _SAME_POINT:
                candidates.append((round(distance, _TIE_DIGITS), own.branch != other.branch, i, j))
    twins: dict[int, int] = {}
    for _, _, i, j in sorted(candidates):
        if i not in twins and j not in twins.values():
            twins[i] = j

    compared = []
    for i, own in enumerate(fine):
        on_coarse = coarse[twins[i]].parameters if i in twins else None
        compared.append(ComparedPoint(own.kind, own.branch, own.parameters, on_coarse))
    for j, other in enumerate(coarse):
        if j not in twins.values():
            compared.append(ComparedPoint(other.kind, other.branch, None, other.parameters))
    return compared
