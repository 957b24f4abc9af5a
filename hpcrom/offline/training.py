"""From the snapshots' coordinates to a reduced model: clusters, bases, operators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from hpcrom._files import digest
from hpcrom.fom.layouts import layouts
from hpcrom.offline.bases import LocalBasis, choose_bases
from hpcrom.offline.collection import Collection
from hpcrom.offline.projection import imposed_values, project
from hpcrom.offline.reduction import Projection, reduce
from hpcrom.offline.selectors import fit_selectors
from hpcrom.offline.workshop import Workshop
from hpcrom.online.data import SMALLEST_NORM, Branch, Floors, ModelData, Output, Snapshots
from hpcrom.online.file import VERSION, write_model
from hpcrom.parallel.groups import on_root
from hpcrom.parallel.tasks import Plan
from hpcrom.study.checks import KeyedError
from hpcrom.study.domain import Array, Indices
from hpcrom.study.schema import Study

FOLDER = "clusters"


@dataclass(frozen=True)
class Training:
    """One choice of clusters and bases for a collection. `study` gives the settings."""

    shop: Workshop
    collection: Collection
    study: Study
    labels: Indices
    lifting: Array
    bases: list[LocalBasis]

    @classmethod
    def of(cls, shop: Workshop, collection: Collection, study: Study, labels: Indices) -> Training:
        """Collective. Chooses the bases; `project` comes next."""
        model = shop.problem.model
        points = np.array([sample.point for sample in collection.samples])
        lifting = shop.world.bcast(imposed_values(model, collection, points))
        imposed = model.theta(points) @ lifting
        bases = on_root(shop.world, lambda: choose_bases(collection, labels, study, imposed))
        if any(basis.recipes.shape[1] < lifting.shape[1] for basis in bases):
            cause = f"the boundary values need at least {lifting.shape[1]} independent modes"
            raise KeyedError(("basis",), cause)
        served = np.zeros_like(labels) if study.basis.kind == "means" else labels
        return cls(shop, collection, study, served, lifting, bases)

    @cached_property
    def points(self) -> Array:
        return np.array([sample.point for sample in self.collection.samples])

    @cached_property
    def keys(self) -> list[str]:
        """Of the clusters' records: each names all that its projection depends on."""
        samples, study = self.collection.samples, self.study
        shared: list[object] = [o.model_dump(exclude_defaults=True) for o in study.outputs.values()]
        shared += [output.fingerprint for output in self.shop.problem.outputs.values()]
        shared += [study.basis.model_dump(include={"kind", "product", "weighted"})]
        shared += [study.clustering.model_dump()] * (study.basis.kind == "means")
        # Offsets and the scales of several fields come from all snapshots together.
        sizes = self.collection.sizes.values()
        kinds = [size.multiplier for size in sizes]
        several = len(kinds) > len(set(kinds)) or any(size.offset.any() for size in sizes)
        shared += [VERSION, [sample.key for sample in samples] * several]
        keys = []
        for basis in self.bases:
            members = [samples[i].key for i in (*basis.members, basis.reference)]
            shapes = basis.recipes.shape, basis.constraint_recipes.shape, basis.galerkin
            keys.append(f"{FOLDER}/{digest(shared, members, shapes)}")
        return keys

    def project(self) -> None:
        """Collective. The groups share the clusters, the costliest first."""
        bench, shared = self.shop.bench, (self.collection, self.points)

        async def program(plan: Plan) -> None:
            bases = dict(zip(self.keys, self.bases, strict=True))
            for key in sorted(bases, key=lambda key: -bases[key].recipes.size):
                work = bench.counted(partial(project, bench, key, bases[key], *shared))
                plan.submit([key], work, "projection", 0)

        self.shop.run(program)

    @cached_property
    def projections(self) -> list[Projection]:
        pairs, outputs = zip(self.keys, self.bases, strict=True), len(self.study.outputs)
        primal = [not field.constraint for field in self.shop.problem.model.space.fields.values()]
        store = self.shop.store
        return [Projection.read(store, key, basis, outputs, primal) for key, basis in pairs]

    def model(self, sizes: Sequence[int] | None = None, criterion: str | None = None) -> ModelData:
        """On any one rank. The model with this many modes in each cluster, or with all."""
        sizes = sizes or [projection.size for projection in self.projections]
        theta = self.shop.problem.model.theta(self.points)
        coordinates = np.hstack([self.collection.l2, self.collection.critical_l2])
        shared = coordinates, theta @ self.lifting, self.lifting
        clusters = [
            reduce(projection, size, *shared, theta[projection.basis.reference])
            for projection, size in zip(self.projections, sizes, strict=True)
        ]
        defaults = self.study.online.model_dump()
        defaults["criterion"] = defaults["criterion"] or criterion or "midrange"
        # With the recipes, since two runs may give one basis different signs.
        recipes = [projection.recipes[:1].tolist() for projection in self.projections]
        identity = digest(self.keys, recipes, [int(size) for size in sizes])
        return replace(self._frame, identity=identity, clusters=clusters, defaults=defaults)

    @cached_property
    def _frame(self) -> ModelData:
        collection, problem, labels = self.collection, self.shop.problem, self.labels
        measured = np.empty((len(labels), len(problem.outputs)))
        for projection in self.projections:
            measured[projection.basis.members] = projection.measured
        branches = [
            Branch(name, region, fit_selectors(collection.units, collection.places, labels, mine))
            for number, (name, region) in enumerate(collection.regions.items())
            for mine in [collection.branches == number]
        ]
        return ModelData(
            self.study.name,
            "",
            problem.model.space.size,
            self.study.domain,
            problem.model.coefficients,
            [Output(name, o.scale, o.norm is not None) for name, o in problem.outputs.items()],
            branches,
            collection.atlas.bifurcations,
            Snapshots(self.points, collection.branches, collection.lines, labels, measured),
            [],
            {},
            self._floors,
            collection.critical,
        )

    @property
    def _floors(self) -> Floors:
        collection, space = self.collection, self.shop.problem.model.space
        fields = {name: size.floor(collection.reference) for name, size in collection.sizes.items()}
        primal = [name for name, field in space.fields.items() if not field.constraint]
        moving = [name for name in primal if collection.sizes[name].scale]
        largest = float(np.linalg.norm(collection.l2, axis=0).max())
        state = max(SMALLEST_NORM * largest, 10 * collection.round_off()) or 1.0
        return Floors(state, max(fields[name].least for name in moving or primal), fields)

    def write(self, path: Path, data: ModelData | None) -> None:
        """Collective. Rank 0 gives the model, and copies the modes one cluster at a time."""
        shop, space = self.shop, self.shop.problem.model.space
        fields = layouts(space) if shop.groups.index == 0 else []
        # The file holds the multipliers last.
        multipliers = shop.problem.model.multipliers
        fields.sort(key=lambda layout: layout.name in multipliers)
        carried = np.ones(space.size, dtype=bool)
        for name in multipliers:
            carried[space.spans[name]] = False

        def modes(k: int) -> tuple[Array, Array]:
            assert data is not None
            counts = len(data.clusters[k].mixing), data.clusters[k].recovery.shape[1]
            names = [f"mode-{j}" for j in range(max(counts))]
            vectors = shop.store.read(self.keys[k], *names).vectors
            both = np.array([vectors[name] for name in names]).reshape(len(names), space.size)
            return both[: counts[0], carried], both[: counts[1], ~carried]

        on_root(shop.world, lambda: write_model(path, data, fields, modes) if data else None)
