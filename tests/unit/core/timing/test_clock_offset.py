"""Tests the estimate of the API server's clock."""

import math

from hypothesis import given
from hypothesis import strategies as st

from treadle.core.timing.clock_offset import ClockOffset


@given(st.floats(-1e6, 1e6), st.floats(0, 1))
def test_the_server_time_is_never_overestimated_and_converges_in_a_few_probes(true_offset, reply_share):
    def probe(sent):
        return ClockOffset.from_response(
            math.floor(sent + 0.004 * reply_share + true_offset), sent, sent + 0.004
        )

    offset, monotonic = probe(100), 100.004
    for _ in range(8):
        monotonic += offset.seconds_until_best_probe(monotonic)
        offset = offset.intersect(probe(monotonic))
        monotonic += 0.004
        assert offset.earliest_server_time(monotonic) <= monotonic + true_offset + 1e-6
    assert offset.earliest_server_time(monotonic) > monotonic + true_offset - 0.02


def test_the_estimate_follows_a_clock_that_jumps_back():
    offset = ClockOffset.from_response(1000, 0, 0.01).intersect(ClockOffset.from_response(500, 1, 1.01))
    assert offset.earliest_server_time(1.01) == 500
