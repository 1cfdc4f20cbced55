"""The handler and the client program of the upgrade test. Both run on the last release's package."""

import json
import os
import time
from pathlib import Path

import treadle


def work(ctx):
    """Logs its start, and waits for the upgrade if `params.waitFrom` is set."""
    runs = ctx.state.get("runs", 0)
    line = json.dumps([ctx.name, ctx.stage, ctx.index, runs, ctx.attempt])
    # O_CREAT is left out because the file belongs to another user.
    file = os.open("/record/record", os.O_WRONLY | os.O_APPEND)
    os.write(file, f"{line}\n".encode())
    os.close(file)
    if "waitFrom" in ctx.params and (ctx.index or 0) >= ctx.params["waitFrom"]:
        ctx.progress(1, 2, "waiting for the upgrade")
        _wait_for_the_upgrade()
    if ctx.attempt <= ctx.params.get("failures", 0):
        raise treadle.RetryableError("As asked.", after=3600)
    return treadle.Result(ctx.params.get("value"), state={"runs": runs + 1})


def use_the_client():
    """Keeps one client open through the upgrade, with a wait in progress, and prints what it observed."""
    from treadle.client import Client

    with Client() as client:
        before = client.schedule("pooled", {"waitFrom": 0, "value": "before"}, name="client-before")
        results = [client.wait(before, "4m").status.result]
        after = client.schedule("pooled", {"value": "after"}, name="client-after")
        results.append(client.wait(after, "1m").status.result)
        faults = {task.metadata.name: task.fault for task in client.find_all()}
    print(json.dumps({"results": results, "faults": faults}))


def _wait_for_the_upgrade():
    while not Path("/record/upgraded").exists():
        time.sleep(0.1)
