"""Operations on the unfinished items of a `forEach`, which are stored as sorted, disjoint ranges."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

from treadle.api.workflow_status import ItemRange


def overlapping_indexes(spans: Sequence[ItemRange], start: int, end: int) -> range:
    """Returns the indexes of the ranges that contain any item from `start` up to, but excluding, `end`."""
    if start >= end:
        return range(0)
    first = bisect_right(spans, start, key=lambda span: span.end)
    return range(first, max(first, bisect_right(spans, end - 1, key=lambda span: span.start)))


def remove_range(spans: list[ItemRange], start: int, end: int, attempts: int | None = None) -> int:
    """Removes the items from `start` up to `end` in place, and returns how many it removed.

    If `attempts` is given, only items that have had exactly that many attempts are removed.
    """
    removed = 0
    for index in reversed(overlapping_indexes(spans, start, end)):
        span = spans[index]
        if attempts in (None, span.attempts):
            remainders = (span._replace(end=start), span._replace(start=end))
            spans[index : index + 1] = [part for part in remainders if part.start < part.end]
            removed += min(end, span.end) - max(start, span.start)
    return removed


def merge_adjacent(spans: Iterable[ItemRange]) -> list[ItemRange]:
    """Joins neighbouring ranges that have the same number of attempts and the same retry time."""
    merged: list[ItemRange] = []
    for span in spans:
        last = merged[-1] if merged else None
        if last and (last.end, last.attempts, last.not_before) == (
            span.start,
            span.attempts,
            span.not_before,
        ):
            merged[-1] = last._replace(end=span.end)
        else:
            merged.append(span)
    return merged
