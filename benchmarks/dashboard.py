"""Usage: kubectl get treadle -o json | python -m benchmarks.dashboard [COUNT]

Times the dashboard in a browser, with its cache filled with copies of those Tasks. No cluster is involved.
"""

import asyncio
import json
import resource
import statistics
import sys
import time
from itertools import count, cycle, islice
from types import SimpleNamespace

from tests.cluster.harness.browser import browser_page
from treadle.dashboard.cache import DashboardCache
from treadle.dashboard.server import run_http_server

CHANGES_PER_SECOND = 100
TRIES = 9

# Measures the time from a change of the URL fragment until the requested view is painted.
TIME_TO_SHOW = """async ([hash, selector]) => {
  const frame = () => new Promise(requestAnimationFrame);
  const began = performance.now();
  location.hash = hash;
  do {
    await frame();
    if (performance.now() - began > 30000) throw new Error(`Timed out waiting for ${selector} at #${hash}`);
  } while (!document.querySelector(selector));
  await frame();
  return performance.now() - began;
}"""


def generate_copies(originals):
    """Yields renamed copies without end. Each set depends only on itself, like a separate workflow."""
    for number in count():
        for original in originals:
            body = json.loads(json.dumps(original))
            metadata, spec = body["metadata"], body["spec"]
            metadata |= {"name": f"{metadata['name']}-{number}", "uid": f"{metadata['uid']}-{number}"}
            metadata["labels"] = metadata.get("labels", {}) | {"copy": str(number)}
            spec["triggers"] = [f"{name}-{number}" for name in spec.get("triggers", ())]
            for entry in spec.get("dependsOn", ()):
                if "name" in entry:
                    entry["name"] += f"-{number}"
                else:
                    entry["selector"].setdefault("matchLabels", {})["copy"] = str(number)
            yield body


async def keep_changing(cache, bodies):
    for body in cycle(bodies):
        body["metadata"]["resourceVersion"] = str(int(body["metadata"]["resourceVersion"]) + 1)
        cache.tasks.put(body)
        await asyncio.sleep(1 / CHANGES_PER_SECOND)


def measure(url, sought):
    task = f"{sought['namespace']}/{sought['name']}"
    steps = {
        "the list": ("", ".tasks"),
        "a search": (f"q={sought['name']}", f"[data-task='{task}']"),
        "a Task's panel": (f"task={task}", "aside dl"),
        "the timeline": ("view=timeline&window=604800", ".lane"),
        "the graph": ("view=graph", ".graph"),
        "the queues": ("view=queues", ".queue"),
    }
    with browser_page() as page:
        began = time.monotonic()
        page.goto(url)
        page.wait_for_selector(".tasks")
        print(f"opening the page: {1000 * (time.monotonic() - began):.0f} ms")
        for name, step in steps.items():
            times = []
            for _ in range(TRIES):
                page.evaluate(TIME_TO_SHOW, ["q=no-such-task", ".empty-state"])
                times.append(page.evaluate(TIME_TO_SHOW, list(step)))
            print(f"{name}: median {statistics.median(times):.0f} ms, worst {max(times):.0f} ms")


async def main(originals, total):
    bodies = list(islice(generate_copies([body for body in originals if body["kind"] == "Task"]), total))
    cache = DashboardCache(SimpleNamespace(server="copies://copies"), None, "treadle-system")
    for body in (body for body in originals if body["kind"] == "TaskType"):
        cache.types.put(body)
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    for body in bodies:
        cache.tasks.put(body)
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(f"caching {total:,} Tasks: {time.process_time() - began:.1f} s of CPU, {grown:.0f} MiB")
    cache.task_informer.synced.set()
    changing = asyncio.create_task(keep_changing(cache, bodies))
    async with run_http_server(cache) as url:
        await asyncio.to_thread(measure, url, bodies[-1]["metadata"])
    changing.cancel()


asyncio.run(main(json.load(sys.stdin)["items"], int(sys.argv[1]) if sys.argv[1:] else 10_000))
