"""Prints how many no-op tasks per second Celery runs, with late acknowledgement and its own Redis server.

This script runs in a separate virtual environment. It fills the queue first, so publishing is not timed.
"""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import redis
from celery import Celery

COUNT = 20_000
PROCESSES = int(os.environ.get("CELERY_PROCESSES", "2"))

app = Celery()
app.conf.update(task_acks_late=True, task_ignore_result=True, worker_prefetch_multiplier=64)


@app.task(name="nothing")
def nothing() -> None:
    return None


def until(check) -> None:
    give_up_at = time.monotonic() + 600
    while not check():
        if time.monotonic() > give_up_at:
            sys.exit("Timed out waiting for Celery or Redis.")
        time.sleep(0.02)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def main(running: ExitStack) -> None:
    def start(*command: str) -> None:
        process = running.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        running.callback(process.terminate)

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    start("redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "")
    until(lambda: is_listening(port))
    app.conf.broker_url = url = f"redis://127.0.0.1:{port}"
    for _ in range(COUNT):
        nothing.delay()

    store = redis.Redis.from_url(url)
    os.environ["C_FORCE_ROOT"] = "1"
    quiet = ("--without-gossip", "--without-mingle", "--without-heartbeat", "--loglevel=error")
    start(
        sys.executable,
        "-m",
        "celery",
        "-A",
        "benchmarks.celery_rate",
        "-b",
        url,
        "worker",
        f"-c{PROCESSES}",
        *quiet,
    )
    until(lambda: store.llen("celery") < COUNT)
    began = time.perf_counter()
    until(lambda: not store.llen("celery") and not store.hlen("unacked"))
    print(COUNT / (time.perf_counter() - began))


if __name__ == "__main__":
    with ExitStack() as stack:
        main(stack)
