"""Tests the heap of timers."""

from tests.unit.builders import after
from treadle.core.timing.timers import Timers


def test_a_timer_fires_once_at_the_last_time_that_was_set():
    timers = Timers()
    for seconds in range(500, 0, -1):
        timers.set("moved", after(seconds))
    timers.set("moved", after(7))
    timers.set("kept", after(5))
    timers.set("cleared", after(1))
    timers.set("cleared", None)
    assert timers.next_time() == after(5)
    assert [timers.pop_due(after(seconds)) for seconds in (4, 7, 900)] == [[], ["kept", "moved"], []]
