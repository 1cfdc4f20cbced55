"""Limits the work that a library does on user input, such as a CEL expression or an RRULE.

A step is one executed line of Python. Counting steps instead of seconds gives the same result on every
replica, however busy it is.
"""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from types import FrameType
from typing import Any, Self, TypeVar

T = TypeVar("T")

# The steps that expressions may take in the reconcile loop (tens of milliseconds) and in the background.
_INLINE_STEPS = 80_000
_BACKGROUND_STEPS = 12_000_000
# These modules hold locks, so they must not be interrupted.
_UNCOUNTED_MODULES = ("logging", "importlib")


class OverBudgetError(Exception):
    """The work took more steps than its budget allows."""


class NeedsBackgroundEvaluationError(Exception):
    """The expressions are too slow for the reconcile loop. Decide again with `in_background` set."""


class _BudgetInterrupt(BaseException):
    """Stops the work. It is not an `Exception`, because the library might catch one."""


class StepBudget:
    """A number of steps, which all the work that is passed to `run` shares."""

    def __init__(self, steps: int) -> None:
        self._steps_left = steps

    @classmethod
    def for_decision(cls, *, in_background: bool) -> Self:
        return cls(_BACKGROUND_STEPS if in_background else _INLINE_STEPS)

    def run(self, work: Callable[[], T]) -> T:
        previous_tracer, token = sys.gettrace(), _current_budget.set(self)
        sys.settrace(self._trace_call)
        try:
            return work()
        except _BudgetInterrupt:
            raise OverBudgetError from None
        finally:
            sys.settrace(previous_tracer)
            _current_budget.reset(token)

    def _trace_call(self, frame: FrameType, *_: Any) -> Any:
        module = frame.f_globals.get("__name__", "")
        return None if module == __name__ or module.startswith(_UNCOUNTED_MODULES) else self._count_step

    def _count_step(self, *_: Any) -> Any:
        self._steps_left -= 1
        if self._steps_left < 0:
            raise _BudgetInterrupt
        return self._count_step


_current_budget: ContextVar[StepBudget] = ContextVar("budget")


def charge_steps(steps: int) -> None:
    """Charges extra steps for a line that does a lot of work. Call it only inside `StepBudget.run`."""
    budget = _current_budget.get()
    budget._steps_left -= steps
    if budget._steps_left < 0:
        raise _BudgetInterrupt
