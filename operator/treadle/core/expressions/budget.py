"""Bounds library code that users' text can send on an endless search.

It counts lines of Python, not seconds, so the verdict is the same on every replica however busy.
"""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from types import FrameType
from typing import Any, Self, TypeVar

T = TypeVar("T")

# What expressions may spend in the loop, some tens of milliseconds, and what they may spend beside it.
_QUICK_LINES = 80_000
_PATIENT_LINES = 12_000_000
# These hold locks, and must not be stopped halfway.
_NOT_COUNTED = ("logging", "importlib")


class OverBudgetError(Exception):
    pass


class NeedsBackgroundEvaluationError(Exception):
    """The expressions take too long for the loop. Decide again beside it, with `patient` set."""


class _Spent(BaseException):
    """Not an Exception, which the library might catch."""


class StepBudget:
    def __init__(self, lines: int) -> None:
        self._left = lines

    @classmethod
    def for_decision(cls, *, in_background: bool) -> Self:
        return cls(_PATIENT_LINES if in_background else _QUICK_LINES)

    def run(self, work: Callable[[], T]) -> T:
        debugger, outer = sys.gettrace(), _running.set(self)
        sys.settrace(self._enter)
        try:
            return work()
        except _Spent:
            raise OverBudgetError from None
        finally:
            sys.settrace(debugger)
            _running.reset(outer)

    def _enter(self, frame: FrameType, *_: Any) -> Any:
        module = frame.f_globals.get("__name__", "")
        return None if module == __name__ or module.startswith(_NOT_COUNTED) else self._count

    def _count(self, *_: Any) -> Any:
        self._left -= 1
        if self._left < 0:
            raise _Spent
        return self._count


_running: ContextVar[StepBudget] = ContextVar("budget")


def charge_steps(lines: int) -> None:
    """For a step that costs more than its one line, within `Budget.spend_on`."""
    budget = _running.get()
    budget._left -= lines
    if budget._left < 0:
        raise _Spent


def run_within_budget(lines: int, work: Callable[[], T]) -> T:
    return StepBudget(lines).run(work)
