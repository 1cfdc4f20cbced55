"""Treadle is a task manager for Kubernetes that needs only the cluster.

This module exports what you need to write a handler: a function that takes a `Context` and returns a
result. Use `treadle.client` to create and manage Tasks, and `treadle.testing` to test handlers without a
cluster.
"""

from treadle.sdk.context import Context
from treadle.sdk.handlers import handler, use
from treadle.sdk.outcomes import Result, RetryableError, UnrecoverableError

__all__ = ["Context", "Result", "RetryableError", "UnrecoverableError", "handler", "use"]
