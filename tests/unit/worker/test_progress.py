"""Tests the throttling of progress reports."""

import threading

from treadle.worker.progress import ProgressThrottle


def test_frequent_progress_reports_are_throttled_to_the_latest():
    sent, done = [], threading.Event()
    throttle = ProgressThrottle(lambda report: (sent.append(report), report == {"done": 999} and done.set()))
    for count in range(1000):
        throttle.submit({"done": count})
    assert done.wait(60)
    assert len(sent) < 10
    assert throttle.close() == {"done": 999}
