"""Drafts joined by dependencies, ready for `insert`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from treadle.api.workflow import Require
from treadle.client.drafts import Draft
from treadle.client.errors import InvalidError


@dataclass(frozen=True, slots=True)
class Workflow:
    """Iterate for its drafts, which are in the order given and all have names."""

    drafts: tuple[Draft, ...] = ()
    first: frozenset[str] = frozenset()
    """Those that wait for no other of them."""
    last: tuple[str, ...] = ()
    """Those that no other of them waits for."""

    def __iter__(self) -> Iterator[Draft]:
        return iter(self.drafts)


Step = Draft | Workflow


def group(*steps: Step) -> Workflow:
    """Side by side."""
    parts = [_workflow(step) for step in steps]
    return Workflow(
        tuple(draft for part in parts for draft in part),
        frozenset(name for part in parts for name in part.first),
        tuple(name for part in parts for name in part.last),
    )


def chain(*steps: Step, require: Require | str = Require.SUCCEEDED) -> Workflow:
    """Each after the one before. With `require="Finished"` a failure does not cancel the rest."""
    drafts: list[Draft] = []
    first: frozenset[str] = frozenset()
    last: tuple[str, ...] = ()
    for index, part in enumerate(map(_workflow, steps)):
        # After an empty group this may be empty, and a join needs its `dependsOn` even so.
        before = [{"name": name, "require": require} for name in last]
        drafts += (
            draft.but(depends_on=[*(draft.spec.depends_on or ()), *before])
            if index and draft.name in part.first
            else draft
            for draft in part
        )
        first, last = first or part.first, part.last or last
    return Workflow(tuple(drafts), first, last)


def chord(header: Iterable[Step], body: Step, *, require: Require | str = Require.SUCCEEDED) -> Workflow:
    """`body` after all of `header`, whose results it sees."""
    return chain(header if isinstance(header, Workflow) else group(*header), body, require=require)


def _workflow(step: object) -> Workflow:
    if isinstance(step, Workflow):
        return step
    if not isinstance(step, Draft):
        raise InvalidError(
            f"steps: each must come from task, chain, group or chord, and one is a {type(step).__name__}; "
            "spread a list with *"
        )
    draft = step.named()
    return Workflow((draft,), frozenset([draft.required_name]), (draft.required_name,))
