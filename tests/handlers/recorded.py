"""The handler of the chaos test. It logs each start, heartbeat and end to a file, outside Treadle."""

import json
import os
import socket
import time

import treadle

_HEARTBEAT_SECONDS = 0.25


def work(ctx):
    file = os.open(f"{os.environ['RECORD']}/record", os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
    attempt = f"{ctx.token}.{ctx.index}"

    def log_event(event, **more):
        line = {"event": event, "attempt": attempt, "at": time.time(), **more}
        os.write(file, json.dumps(line).encode() + b"\n")

    where = {"task": ctx.name, "run": ctx.run_id, "stage": ctx.stage, "index": ctx.index}
    host = os.environ.get("RECORD_AS") or socket.gethostname()
    log_event("start", **where, kind=ctx.values["kind"], host=host, slot=ctx.scheduled_at.timestamp())
    try:
        # A killed attempt cannot log its end, so its last heartbeat is taken as the end.
        until = time.monotonic() + ctx.params.get("seconds", 0)
        while (left := until - time.monotonic()) > 0:
            if ctx.cancelled.wait(min(left, _HEARTBEAT_SECONDS)):
                log_event("stopped")
                return None
            log_event("beat")
        if ctx.params.get("flaky") and ctx.attempt == 1:
            log_event("failed")
            raise treadle.RetryableError("As asked.", after=0.5)
        log_event("done")
        return attempt
    finally:
        os.close(file)
