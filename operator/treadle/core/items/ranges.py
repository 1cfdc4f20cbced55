"""The unfinished items of a `forEach`, as sorted ranges."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence

from treadle.api.workflow_status import ItemRange


def overlapping_indexes(spans: Sequence[ItemRange], start: int, end: int) -> range:
    """The places of the spans that have any item from `start` up to `end`."""
    if start >= end:
        return range(0)
    first = bisect_right(spans, start, key=lambda span: span.end)
    return range(first, max(first, bisect_right(spans, end - 1, key=lambda span: span.start)))


def remove_range(spans: list[ItemRange], start: int, end: int, attempts: int | None = None) -> int:
    """Removes those items, if they have had so many `attempts`, and returns how many there were."""
    taken = 0
    for place in reversed(overlapping_indexes(spans, start, end)):
        span = spans[place]
        if attempts in (None, span.attempts):
            rest = (span._replace(end=start), span._replace(start=end))
            spans[place : place + 1] = [part for part in rest if part.start < part.end]
            taken += min(end, span.end) - max(start, span.start)
    return taken


def merge_adjacent(spans: Iterable[ItemRange]) -> Iterator[ItemRange]:
    last = None
    for span in spans:
        if last and last.end == span.start and last[2:] == span[2:]:
            last = last._replace(end=span.end)
        else:
            yield from [last] if last else ()
            last = span
    yield from [last] if last else ()
