"""Stores what a greedy loop has decided, so that a resumed run need not decide it again."""

from hpcrom.formats.records import Result
from hpcrom.parallel.groups import on_root
from hpcrom.workflows.context import RunContext


def store_decision(context: RunContext, decision: Result) -> None:
    """Collective. Writes the decision of rank 0, and adds it to what every rank knows."""
    record = decision.to_record()
    on_root(context.world, lambda: context.store.write(record))
    context.known[decision.key] = context.world.bcast(record.facts)
