"""Waits for a condition by polling it."""

import time

TIMEOUT_SECONDS = 90


def until(check, description, seconds=TIMEOUT_SECONDS):
    """Calls `check` until it returns a true value, and returns that value.

    `description` says what is awaited, for the failure message. Pass a function to include the latest state.
    """
    started_at = time.monotonic()
    while not (value := check()):
        waited = time.monotonic() - started_at
        if waited > seconds:
            raise timed_out(description)
        # Long waits poll less often, because polling takes CPU from the work that they wait for.
        time.sleep(min(0.05 + waited / 20, 0.5))
    return value


def until_equal(read, expected):
    """Waits for `read` to return `expected`. Use it for logs, metrics and other values that lag behind."""
    until(lambda: read() == expected, lambda: f"{expected!r}; the value is {read()!r}")


def timed_out(description):
    return AssertionError(f"Timed out waiting for {description() if callable(description) else description}")
