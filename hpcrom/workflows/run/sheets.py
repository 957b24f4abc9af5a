"""With several parameters: has the reduced model survey its sheets, and says what they still need.

A survey decides which branches the model has. It may rename the segments that the full model has
traced, and the snapshots. All ranks do all of this alike. They share the solves of
`survey_sheets`, `with_growth_bounds` and `leads_of`, which are therefore collective.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcrom._files import digest
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.results import BRANCH_POINTS
from hpcrom.parallel.groups import Comm
from hpcrom.parallel.sharing import share_rows
from hpcrom.reduction.assembly import Reduction, common_data
from hpcrom.reduction.costs import eigenvalue_costs
from hpcrom.reduction.estimates import TrialPoints
from hpcrom.reduction.sheets import bounds
from hpcrom.reduction.sheets.openings import Opening, openings
from hpcrom.reduction.sheets.survey import Survey, survey
from hpcrom.rom.data import ModelData
from hpcrom.rom.query.guess import lengths
from hpcrom.rom.query.sheet_queries import queries_of
from hpcrom.rom.sheets.atlas import Bounds
from hpcrom.rom.sheets.locator import BASIS_ERROR, CHANGE_OF_BASIS, Locator
from hpcrom.rom.stability.eigenproblem import Eigenpairs
from hpcrom.rom.stability.rates import MORE_MODES, BranchRates
from hpcrom.sampling import placement
from hpcrom.sampling.greedy import Lead
from hpcrom.sampling.kinds import sampling_kind
from hpcrom.sampling.leads import children_of
from hpcrom.sampling.predictions import predictions_of
from hpcrom.sampling.samples import Sample
from hpcrom.sampling.trials import MARGIN, survey_design, trials_per_branch
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import Expression
from hpcrom.workflows.run.training import Trained

_CLEAR = 0.02
"""The first samples between slices keep this far from the edge of a sheet, which is still rough."""
_SAME_POINT = 1e-7
_TRIES_PER_SURFACE = 8
_SAME_LEAD = 0.15
"""Leads of one kind on one branch that are nearer than this would find the same."""
_WORTH_A_WARNING = 5e-3
"""A part of the box with no state, or no stable one, is warned of if it has this share of it."""


@dataclass(frozen=True)
class Surveyed:
    """A model with the branches that its survey has found, and what they have renamed.

    Attributes:
        diagram: the run's, with the names of the sheets.
        names: the new branch of each of this family's snapshots, by its key.
    """

    survey: Survey
    trained: Trained
    diagram: BifurcationDiagram
    names: dict[str, str]


def survey_sheets(
    world: Comm,
    study: Study,
    trained: Trained,
    diagram: BifurcationDiagram,
    coefficients: list[Expression],
    *,
    seed: int,
) -> Surveyed:
    """Surveys a model that has whole bases. `coefficients` are all those of the equations."""
    reduction = trained.reduction
    snapshots = reduction.snapshots
    operators = [cluster.operator for cluster in trained.data.clusters]
    design = survey_design(study.domain, coefficients, operators, seed)
    declared = {name: section.parent for name, section in study.branches.named.items()}
    found = survey(world, trained.data, snapshots, diagram, design, declared)
    sheets = _free_names(found.labels.names, diagram, set(snapshots.regions))
    segment_names = {diagram.segments[i].key: sheets[own] for i, own in found.of_segments.items()}
    diagram = diagram.renamed(segment_names, study.domain)

    pairs = zip(found.of_snapshots.tolist(), snapshots.scaled, strict=True)
    snapshots = replace(
        snapshots,
        regions={name: diagram.regions[name] for name in sheets},
        branches=found.of_snapshots,
        slices=np.array([diagram.slice_at(sheets[sheet], point) for sheet, point in pairs]),
        bifurcations=diagram.bifurcations,
    )
    table = reduction.common.snapshots
    common = common_data(
        study, snapshots, table.clusters, reduction.common.coefficients, table.outputs
    )
    data = replace(
        common,
        identity=trained.data.identity,
        clusters=trained.data.clusters,
        defaults=trained.data.defaults,
        atlases=[found.atlas],
    )
    reduction = replace(reduction, snapshots=snapshots, common=common)
    names = {
        key: sheets[sheet] for key, sheet in zip(snapshots.keys, snapshots.branches, strict=True)
    }
    return Surveyed(found, replace(trained, reduction=reduction, data=data), diagram, names)


def _free_names(names: list[str], diagram: BifurcationDiagram, own: set[str]) -> list[str]:
    """Returns the names of one family's sheets, with none that a branch of another family has."""
    taken = diagram.branches.keys() - own
    free = []
    for name in names:
        while name in taken or name in free:
            name += "-2"
        free.append(name)
    return free


def trials_of(surveyed: Surveyed, study: Study) -> TrialPoints:
    """Returns trial points among the nodes of the design, and the sites that a sheet lost.

    Each has its state from the survey, from which the trial starts. That of a lost site is NaN.
    """
    found = surveyed.survey
    (atlas,) = surveyed.trained.data.atlases
    clusters = surveyed.trained.data.clusters
    clear = found.design[found.clearances(atlas.sites[found.design]) >= MARGIN]
    gaps = atlas.separation.table[:, 0]
    # The distance to another sheet goes as the root of that to their bifurcation, or linearly.
    closing = 2 * MARGIN * lengths(atlas.separation.table[:, 1:-1])
    apart = gaps > np.maximum(BASIS_ERROR * atlas.scale, closing)
    nodes = []
    for own in atlas.node_at[:, clear]:
        own = own[own >= 0]
        own = own[apart[own]]
        nodes.append(own[: trials_per_branch(len(study.domain))])
    sheets = np.repeat(np.arange(len(nodes)), [len(own) for own in nodes])
    chosen = atlas.nodes[np.concatenate(nodes)]
    frames = [cluster.frame for cluster in clusters if cluster.frame is not None]
    states = np.empty((len(chosen), len(frames[0])))
    for k, frame in enumerate(frames):
        own = chosen.clusters == k
        states[own] = chosen.states[own, : frame.shape[1]] @ frame.T

    lost_sheets, lost_sites = found.lost()
    scaled = np.vstack([chosen.scaled, atlas.sites[lost_sites]])
    reach = np.minimum(gaps[np.concatenate(nodes)] / 2, atlas.scale)
    linear = all(cluster.operator.linear for cluster in clusters)
    return TrialPoints(
        branches=np.append(sheets, lost_sheets),
        scaled=scaled,
        places=scaled,
        gaps=np.arange(len(scaled)),
        all_fields=study.tolerance is not None,
        states=np.pad(states, ((0, len(lost_sites)), (0, 0)), constant_values=np.nan),
        reach=np.pad(reach + np.inf if linear else reach, (0, len(lost_sites))),
        room=CHANGE_OF_BASIS * atlas.scale,
    )


@np.errstate(all="ignore")
def design_points(
    surveyed: Surveyed, study: Study, designed: set[str]
) -> tuple[list[str], Indices, Array]:
    """Returns the sheets that still lack their samples between the slices, and those samples.

    The samples are given by their sheets and their scaled points. `designed` are the sheets that
    have had their turn.
    """
    found = surveyed.survey
    data = surveyed.trained.data
    snapshots = surveyed.trained.reduction.snapshots
    settings = sampling_kind(snapshots.orbit).settings(study)
    locator = Locator(data, data.atlases[0])
    names = []
    sheets = []
    points = []
    for sheet, branch in enumerate(data.branches):
        if branch.name in designed:
            continue
        design = placement.between(settings, branch.region)
        between = np.count_nonzero((snapshots.branches == sheet) & (snapshots.slices < 0))
        share = np.mean(found.atlas.node_at[sheet, found.design] >= 0)
        wanted = max(share * len(design), placement.least_between(settings))
        if study.sampling.points is None and 2 * between >= wanted:
            continue
        design = design[locator.contains(sheet, design)]
        if study.sampling.points is None:
            nodes = found.atlas.node_at[sheet, found.design]
            spare = found.atlas.nodes.scaled[nodes[nodes >= 0]]
            design = design[found.clearances(design) >= _CLEAR]
            spare = spare[found.clearances(spare) >= _CLEAR]
            missing = max(placement.least_between(settings) - len(design), 0)
            design = np.vstack([design, spare[::-1][:missing]])
        own = snapshots.scaled[snapshots.branches == sheet]
        distances = np.abs(design[:, None] - own).max(axis=2).min(axis=1, initial=np.inf)
        design = design[distances > _SAME_POINT]
        names.append(branch.name)
        sheets += [sheet for _ in design]
        points += list(design)
    return names, np.array(sheets, np.int64), np.reshape(points, (-1, len(study.domain)))


@np.errstate(all="ignore")
def with_growth_bounds(data: ModelData, found: Survey) -> tuple[ModelData, Eigenpairs]:
    """Returns the model with bounds on the rates in its atlas, and the rates at its nodes."""
    (atlas,) = data.atlases
    sheets = found.labels.of_nodes[found.kept]
    count = BranchRates(data, 0).count + MORE_MODES

    def rates_at(rows: Indices) -> tuple[np.ndarray, Array]:
        rates = np.empty((len(rows), count), complex)
        errors = np.empty(rates.shape)
        for sheet in np.unique(sheets[rows]).tolist():
            own = sheets[rows] == sheet
            nodes = atlas.nodes[rows[own]]
            on_sheet = BranchRates(data, sheet)
            pairs, _, _ = on_sheet.at(nodes.scaled, nodes.clusters, nodes.states, count)
            rates[own], errors[own], _ = pairs
        return rates, errors

    costs = eigenvalue_costs([cluster.eigenproblem for cluster in data.clusters])
    rates, errors = share_rows(found.flood.world, atlas.nodes.clusters, costs, rates_at)
    ranks = min(int((rates.real > 0).sum(axis=1).max()) + 1, count)
    tables = [
        bounds.growth(atlas.nodes.scaled, found.links, rates[:, rank].real, errors[:, rank])
        for rank in range(ranks)
    ]
    growth = Bounds(np.array(tables))
    return replace(data, atlases=[replace(atlas, growth=growth)]), Eigenpairs(rates, errors)


def leads_of(
    study: Study,
    reduction: Reduction,
    data: ModelData,
    found: Survey,
    pairs: Eigenpairs,
    tried: list[Lead],
) -> tuple[list[Lead], list[str]]:
    """Returns the leads that the full model should follow next, and warnings of the other openings.

    `pairs` are the rates at the nodes of the model's atlas. A surface is tried at a few places, and
    a branch point from which the study follows nothing only until its kind is known.
    """
    locator = Locator(data, data.atlases[0])
    leads = []
    warnings = []
    # If a pattern can slide, the second arm is only a shifted copy of the first.
    both_arms = study.branches.discover and not any(own.neutral for own in data.branches)
    for group in openings(data, found, pairs, both_arms=both_arms):
        first = group[0]
        branch = data.branches[first.sheet].name
        alike = [
            x for x in tried if (x.kind, x.branch, x.growing) == (first.kind, branch, first.growing)
        ]
        followed = first.kind != "crossing" or study.branches.discover
        followed = followed or bool(children_of(study, branch, first.growing))
        on_branch = [point.kind for point in data.bifurcations if point.branch == branch]
        known = [kind for kind in on_branch if kind in BRANCH_POINTS]
        new = [own for own in group if _is_untried(own, alike)]
        if new and (followed or not (known or alike)):
            leads.append(_lead(reduction, locator, new[0], number=len(tried)))
        warnings.append(_warning(study, branch, first, followed=followed, known=known))
    return leads, list(dict.fromkeys(warnings))


def _lead(reduction: Reduction, locator: Locator, opening: Opening, *, number: int) -> Lead:
    """Returns the lead at an opening. `number` tells it from the leads of earlier rounds."""
    branch = locator.data.branches[opening.sheet].name
    place = opening.point.round(2).tolist()
    return Lead(
        name=digest(opening.kind, branch, opening.growing, number, place),
        kind=opening.kind,
        branch=branch,
        growing=opening.growing,
        place=opening.point.tolist(),
        points=opening.beside.scaled.round(6).tolist(),
        predictions=predictions_of(reduction, locator, opening.beside),
    )


def _is_untried(opening: Opening, tried: list[Lead]) -> bool:
    places = np.reshape([lead.place for lead in tried], (-1, len(opening.point)))
    near = lengths(places - opening.point) < _SAME_LEAD
    return not near.any() and len(tried) < _TRIES_PER_SURFACE


def _warning(
    study: Study, branch: str, opening: Opening, *, followed: bool, known: list[str]
) -> str:
    """Says that the model does not hold the states beyond an opening."""
    where = study.domain.describe(
        float(f"{x:.6g}") for x in study.domain.from_scaled(opening.point)
    )
    if opening.kind == "end":
        return f"branch {branch} ends near {where}, and no branch was found to go on from there"
    if opening.kind == "orphan":
        return (
            f"branch {branch} leads on to states near {where} that the full model did not confirm"
        )
    kind = known[0] if len(set(known)) == 1 else "branch"
    text = f"no branch was followed from the {kind} point of {branch} at {where}"
    if followed:
        return f"{text}; a branch with a `guess` can reach what leaves it"
    return f"{text}; branches.discover = true, or a branch that starts `from` it, follows it"


@np.errstate(all="ignore")
def with_holes(data: ModelData, failed: list[Sample]) -> tuple[ModelData, list[str]]:
    """Returns the model without the surroundings of the samples at which it was contradicted.

    Those are the failed ones at which it has a state of their branch. Each hole is a cube that
    reaches to the nearest snapshot. It also returns their keys.
    """
    locator = Locator(data, data.atlases[0])
    branches = list(data.branches)
    names = [branch.name for branch in branches]
    keys = []
    for sample in failed:
        if sample.branch not in names:
            continue
        sheet = names.index(sample.branch)
        point = data.domain.to_scaled(np.array([sample.point]))
        if locator.find(sheet, point).exists[0]:
            own = data.domain.to_scaled(data.snapshots.points[data.snapshots.branches == sheet])
            width = np.abs(own - point).max(axis=1).min()
            region = branches[sheet].region
            holes = np.vstack([region.holes, [[point[0] - width, point[0] + width]]])
            branches[sheet] = replace(branches[sheet], region=replace(region, holes=holes))
            keys.append(sample.key)
    return replace(data, branches=branches), keys


def coverage_warnings(data: ModelData, sites: Array, *, orbits: bool) -> list[str]:
    """Warns of the share of these sites that has no state, and of that with no stable one."""
    queries = queries_of(data)
    regions = [queries.region(branch.name) for branch in data.branches]
    exists = np.any([region.contains(sites) for region in regions], axis=0)
    unsettled = np.array([region.is_unsettled(sites) for region in regions])
    stable = np.any([region.stable(sites) for region in regions], axis=0)
    cure = ""
    if not orbits and any(found.kind == "hopf" for found in data.bifurcations):
        cure = "; branches.orbits = true follows the oscillations from a Hopf point"
    texts = {
        "no state was found for {}": ~exists,
        "no stable state was found for {}" + cure: exists & ~stable & ~unsettled.any(axis=0),
    }
    for branch, own in zip(data.branches, unsettled, strict=True):
        text = f"the stability of branch {branch.name} could not be settled for {{}}"
        texts[f"{text}; `stable` is null there"] = own
    warnings = []
    for text, marked in texts.items():
        if marked.mean() >= _WORTH_A_WARNING:
            points = sites[marked]
            middle = data.domain.from_scaled(points[lengths(points - points.mean(axis=0)).argmin()])
            where = data.domain.describe(float(f"{x:.4g}") for x in middle)
            share = f"{marked.mean():.0%}" if marked.mean() >= 0.01 else "under 1%"
            warnings.append(text.replace("{}", f"{share} of the box, as at {where}"))
    return warnings
