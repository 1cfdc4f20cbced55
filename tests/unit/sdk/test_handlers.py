"""Handlers, as their authors would test them."""

import asyncio
import json
import subprocess
import sys
import threading
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC, date, datetime

import pytest
import yaml
from pydantic import BaseModel

import treadle
from treadle import testing
from treadle.sdk import handlers
from treadle.sdk.handlers import HandlerError
from treadle.worker.progress import ProgressThrottle


class Order(BaseModel):
    count: int
    day: date = date(2030, 1, 1)


class Tally(BaseModel):
    total: int = 0


def add_up(ctx: "treadle.Context[Order, Tally]"):
    return treadle.Result(ctx.params, state=Tally(total=ctx.state.total + ctx.params.count))


def test_params_state_and_results_may_be_models():
    outcome = testing.run(add_up, params={"count": 2, "day": "2031-02-03"}, state=Tally(total=5))
    assert (outcome.result, outcome.state) == ({"count": 2, "day": "2031-02-03"}, {"total": 7})


def test_params_that_fail_their_model_are_not_retried():
    outcome = testing.run(add_up, params={"count": "many"})
    assert (outcome.error.partition(":")[0], outcome.retry) == ("params.count", False)


def raising(error):
    def handler(ctx):
        raise error

    return handler


LATER = datetime(2030, 1, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    ("error", "message", "retry"),
    [
        (ValueError("bad"), "ValueError: bad", True),
        (SystemExit(0), "SystemExit: 0", True),
        (treadle.RetryableError("\udc80"), "?", True),
        (treadle.UnrecoverableError("no"), "no", False),
        (treadle.RetryableError("busy", at=LATER), "busy", LATER),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_is_raised_decides_the_retry(error, message, retry):
    outcome = testing.run(raising(error))
    assert (outcome.succeeded, outcome.error, outcome.retry, outcome.exception) == (
        False,
        message,
        retry,
        error,
    )


CIRCULAR = []
CIRCULAR.append(CIRCULAR)


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        ({1, 2}, "result is not JSON: it holds a value of type set"),
        (float("nan"), "result holds NaN"),
        (2**64, "result holds a number too large"),
        (CIRCULAR, "result is not JSON"),
        (treadle.Result(state=[1]), "state must be a dict or a model"),
        (treadle.Result(run_at=LATER.replace(tzinfo=None)), "run_at must be a datetime with a time zone"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_cannot_be_stored_fails_the_attempt(value, complaint):
    assert complaint in testing.run(lambda ctx: value).error


def test_middleware_wraps_the_handler_outermost_first(monkeypatch):
    monkeypatch.setattr(handlers, "_global_middleware", [])
    seen = []

    @treadle.use
    @contextmanager
    def outer(ctx):
        seen.append("outer")
        yield
        ctx.result = {"wrapped": ctx.result}

    @asynccontextmanager
    async def inner(ctx):
        seen.append("inner")
        ctx.params = {"n": 2}
        yield
        seen.append(ctx.result)

    @treadle.handler(middleware=[inner])
    async def double(ctx):
        return ctx.params["n"] * 2

    assert testing.run(double).result == {"wrapped": 4}
    assert seen == ["outer", "inner", 4]
    assert (
        "must be a sync context manager"
        in testing.run(treadle.handler(middleware=[inner])(lambda ctx: 1)).error
    )


def test_a_stop_runs_hooks_that_can_free_a_stuck_handler():
    def stuck(ctx):
        freed = threading.Event()
        ctx.on_stop(freed.set)
        ctx.on_stop(lambda: 1 / 0)
        assert freed.wait(60)
        return "dropped"

    outcome = testing.run(stuck, timeout=0.01)
    assert (outcome.stopped, outcome.result, outcome.exception) == (True, None, None)


def test_a_stop_cancels_an_async_handler_and_runs_its_hook_on_its_loop():
    loops = []

    async def waiting(ctx):
        loops.append(asyncio.get_running_loop())

        @ctx.on_stop
        async def tidy():
            loops.append(asyncio.get_running_loop())

        await asyncio.sleep(60)

    outcome = asyncio.run(testing.run_async(waiting, timeout=0.5))
    assert isinstance(outcome.exception, asyncio.CancelledError)
    assert loops == [loops[0]] * 2


def test_what_a_plain_function_gives_to_await_is_awaited():
    closed = []

    async def close():
        closed.append(True)

    async def waiting(ctx):
        ctx.on_stop(lambda: close())
        await asyncio.sleep(ctx.params.get("seconds", 0))
        return "done"

    assert testing.run(lambda ctx: waiting(ctx)).result == "done"
    assert testing.run(waiting, params={"seconds": 60}, timeout=0.5).stopped
    assert closed == [True]


def test_hooks_do_not_run_after_success_and_stray_tasks_are_cancelled():
    seen = []

    async def handler(ctx):
        ctx.on_stop(lambda: seen.append("hook"))
        seen.append(asyncio.create_task(asyncio.sleep(60)))

    async def run():
        await testing.run_async(handler)
        return [task.cancelled() for task in seen]

    assert asyncio.run(run()) == [True]


def test_a_flood_of_progress_is_passed_on_as_its_latest():
    sent, done = [], threading.Event()
    throttle = ProgressThrottle(lambda report: (sent.append(report), report == {"done": 999} and done.set()))
    for count in range(1000):
        throttle.submit({"done": count})
    assert done.wait(60)
    assert len(sent) < 10
    assert throttle.close() == {"done": 999}


@pytest.mark.parametrize(
    ("reference", "complaint"),
    [
        ("json", "module:function"),
        ("no_such:run", "No module named"),
        ("json:nothing", "has no attribute nothing"),
        ("os:getpid", "one argument"),
    ],
)
def test_a_handler_that_cannot_be_loaded_says_why(reference, complaint):
    with pytest.raises(HandlerError, match=complaint):
        testing.run(reference)


MODULE = '''
from pydantic import BaseModel
import treadle

print("noise at import")

class Size(BaseModel):
    width: int

@treadle.handler("resize", cost="Large", max_attempts=5)
def resize_image(ctx: treadle.Context[Size]):
    """Resize an image."""
    print("noise at work")
    return ctx.params.width * 2

class Sent(BaseModel):
    count: int = 0

def send_mail(ctx: treadle.Context[dict, Sent]):
    raise treadle.UnrecoverableError("No address.")

def not_a_handler(text): ...
'''


@pytest.fixture
def cli(tmp_path):
    (tmp_path / "work.py").write_text(MODULE)
    command = [sys.executable, "-P", "-m", "treadle"]
    return lambda *words: subprocess.run([*command, *words], cwd=tmp_path, capture_output=True, text=True)


def test_treadle_run_prints_the_report_and_exits_by_it(cli, tmp_path):
    (tmp_path / "params.yaml").write_text("width: 4\r\n", encoding="utf-16")
    for params in ('{"width": 4}', "@params.yaml"):
        done = cli("run", "work:resize_image", "--params", params)
        assert (done.returncode, json.loads(done.stdout)) == (0, {"result": 8})
    failed = cli("run", "work:send_mail")
    assert (failed.returncode, json.loads(failed.stdout)["error"]["retry"]) == (1, False)
    assert "--params: expected a map" in cli("run", "work:send_mail", "--params", "[1]").stderr


def test_treadle_manifest_prints_a_type_for_each_handler(cli):
    resize, mail = yaml.safe_load_all(cli("manifest", "work", "--image", "shop:1").stdout)
    assert (resize["metadata"]["name"], mail["metadata"]["name"]) == ("resize", "send-mail")
    assert resize["spec"].pop("paramsSchema")["required"] == ["width"]
    assert resize["spec"] == {
        "title": "Resize an image",
        "runner": "Pool",
        "image": "shop:1",
        "handler": "work:resize_image",
        "cost": "Large",
        "maxAttempts": 5,
    }
    assert list(mail["spec"]["stateSchemas"][0]["schema"]["properties"]) == ["count"]
    assert "Pass --image" in cli("manifest", "work").stderr


def test_a_worker_imports_nothing_heavy():
    program = "import sys, treadle.worker.server, treadle.worker.fork_server, treadle.worker.job; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert {"pydantic", "kopf", "kubernetes", "aiohttp"}.isdisjoint(loaded.split())
