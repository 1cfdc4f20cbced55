"""What `helm test` checks: a Task is claimed, runs in a pod, and returns its result."""

import asyncio
import time

from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.kube.client import KubeClient, KubeError
from treadle.kube.credentials import Credentials
from treadle.kube.resources import TASKS


async def round_trip_fault(namespace: str, name: str, seconds: int) -> str | None:
    credentials = await Credentials.load()
    give_up_at, seen = time.monotonic() + seconds, "nothing"
    async with credentials.session() as session:
        client = KubeClient(session, credentials.server)
        while time.monotonic() < give_up_at:
            try:
                task = Task.read(await client.get(TASKS.path(namespace, name)))
            except KubeError as error:
                seen = str(error)
            else:
                status = task.status
                seen = f"{status.phase} ({status.reason}): {status.message}"
                if status.phase is Phase.SUCCEEDED and status.result == task.spec.params:
                    return None
                if status.phase.finished:
                    return f"The Task ended with the result {status.result!r}. {seen}"
            await asyncio.sleep(0.5)
    return f"The Task did not finish in {seconds} s. Last seen: {seen}"
