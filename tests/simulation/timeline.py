"""Virtual time, and the asyncio event loops that run in it.

Each simulated process has an event loop of its own, so it can crash or freeze at any `await` while the
others continue. One timeline runs the callbacks of all the loops, in an order that depends only on the seed.
"""

import asyncio
import heapq
from collections import Counter, deque
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count
from random import Random

from treadle.kube.client import KubeError

START = datetime(2030, 1, 1, 12, tzinfo=UTC)

# A timer fires this much late, so that rounding never makes it seem early by the process's own clock.
_TIMER_DELAY = 1e-6
# A process that exceeds either limit is in a busy loop.
_MAX_CALLBACKS_PER_SECOND = 2000
_MAX_TASK_STEPS_PER_MILLISECOND = 200


def to_datetime(seconds):
    return START + timedelta(milliseconds=int(seconds * 1000))


def to_seconds(time):
    return (time - START).total_seconds()


async def wait_for_event(event, seconds):
    """Returns whether the event was set within the time."""
    try:
        async with asyncio.timeout(seconds):
            return await event.wait()
    except TimeoutError:
        return False


class Callback:
    """The handle that asyncio gets for a scheduled call."""

    __slots__ = ("cancelled", "function", "process")

    def __init__(self, function, process):
        self.function = function
        self.process = process
        self.cancelled = False

    def cancel(self):
        self.cancelled = True


class Timeline:
    def __init__(self, seed):
        self.now = 0.0
        """The true time in seconds since `START`. The API server's clock shows this."""
        self.random = Random(seed)
        self.trace = deque(maxlen=5000)
        self.reached = Counter()
        """How often each named situation has occurred."""
        self.processes = []
        self.current_process = None
        self.ready = deque()
        self._timers = []
        self._sequence = count()

    def call_at(self, time, function, process=None):
        """Schedules a call. If it belongs to a process, it runs only while that process can."""
        callback = Callback(function, process)
        heapq.heappush(self._timers, (max(time, self.now), next(self._sequence), callback))
        return callback

    def call_later(self, seconds, function, process=None):
        return self.call_at(self.now + seconds, function, process)

    def run_for(self, seconds):
        end = self.now + seconds
        try:
            self._run_ready_callbacks()
            while self._timers and self._timers[0][0] <= end:
                self.now, _, callback = heapq.heappop(self._timers)
                self.ready.append(callback)
                self._run_ready_callbacks()
        finally:
            self._switch_to(None)
        self.now = end

    def fail(self, error):
        """Makes `run_for` raise the error, out of reach of any `except` in the running process."""

        def raise_error():
            raise error

        self.ready.appendleft(Callback(raise_error, None))

    def chance(self, probability):
        return self.random.random() < probability

    def between(self, low, high):
        return self.random.uniform(low, high)

    def random_token(self):
        return self.random.randbytes(4).hex()

    def log(self, actor, message, *, reached=None):
        """Adds a line to the trace, and counts the situation that `reached` names."""
        self.trace.append(f"{self.now:8.3f} {actor:<12} {message}")
        if reached:
            self.reached[reached] += 1

    def close(self):
        """Cancels the tasks of every process, dead ones included, so that no coroutine is left suspended."""
        for process in self.processes:
            self.ready.extend(process.deferred)
        while tasks := [task for process in self.processes for task in process.asyncio_tasks]:
            for task in tasks:
                task.cancel()
            for _ in range(len(self.ready)):
                callback = self.ready.popleft()
                if callback.process and not callback.cancelled:
                    self._switch_to(callback.process)
                    callback.function()
        self._switch_to(None)

    def _run_ready_callbacks(self):
        while self.ready:
            callback = self.ready.popleft()
            process = callback.process
            if callback.cancelled:
                continue
            if process and (not process.alive or process.frozen):
                process.deferred.append(callback)
                continue
            self._switch_to(process)
            callback.function()
            if process:
                process.after_callback()

    def _switch_to(self, process):
        if process is not self.current_process:
            self.current_process = process
            # Despite its underscore, this is asyncio's exported hook for third-party event loops.
            asyncio._set_running_loop(process)


class Process(asyncio.AbstractEventLoop):
    """A simulated process, which is also the event loop of its coroutines."""

    def __init__(self, timeline, name, *, clock_origin=0.0, clock_rate=1.0):
        self.timeline = timeline
        self.name = name
        self.alive = True
        self.frozen = False
        self.asyncio_tasks = {}
        """The unfinished tasks. This is a dict because the order of a set would differ between runs."""
        self.deferred = []
        """The callbacks that became due while the process was frozen or dead."""
        self._clock_origin = clock_origin
        self._clock_rate = clock_rate
        self._frozen_until = 0.0
        self._current_second = self._callbacks_this_second = 0
        self._current_millisecond, self._steps_this_millisecond = 0, Counter()
        timeline.processes.append(self)

    def log(self, message, *, reached=None):
        self.timeline.log(self.name, message, reached=reached)

    def spawn(self, coroutine):
        """Starts a task that nothing awaits. Any exception in it fails the simulation."""
        return self._start_task(coroutine, tolerated=())

    def freeze(self, seconds):
        self.frozen = True
        self._frozen_until = max(self._frozen_until, self.timeline.now + seconds)
        self.timeline.call_at(self._frozen_until, self._thaw)

    def after_callback(self):
        if (second := int(self.timeline.now)) != self._current_second:
            self._current_second, self._callbacks_this_second = second, 0
        self._callbacks_this_second += 1
        assert self._callbacks_this_second < _MAX_CALLBACKS_PER_SECOND, f"{self.name} is in a busy loop"

    def _count_step(self, task):
        if (millisecond := int(self.timeline.now * 1000)) != self._current_millisecond:
            self._current_millisecond = millisecond
            self._steps_this_millisecond.clear()
        self._steps_this_millisecond[task] += 1
        if self._steps_this_millisecond[task] == _MAX_TASK_STEPS_PER_MILLISECOND:
            self.timeline.fail(AssertionError(f"{self.name} is in a busy loop in {task.get_coro()}"))

    def _thaw(self):
        if self.timeline.now >= self._frozen_until:
            self.frozen = False
            self.timeline.ready.extend(self.deferred)
            self.deferred.clear()

    def _start_task(self, coroutine, tolerated, **options):
        def on_done(task):
            del self.asyncio_tasks[task]
            if not task.cancelled() and (error := task.exception()) and not isinstance(error, tolerated):
                self.timeline.fail(error)

        task = asyncio.Task(coroutine, loop=self, **options)
        task.add_done_callback(on_done)
        self.asyncio_tasks[task] = None
        return task

    # The remaining methods are the part of the event loop interface that tasks, futures and timeouts use.

    def time(self):
        return self._clock_origin + self.timeline.now * self._clock_rate

    def call_soon(self, function, *arguments, context=None):
        if isinstance(task := getattr(function, "__self__", None), asyncio.Task):
            self._count_step(task)
        callback = Callback(_bind(function, arguments, context), self)
        self.timeline.ready.append(callback)
        return callback

    def call_later(self, delay, function, *arguments, context=None):
        seconds = max(delay, 0) / self._clock_rate + _TIMER_DELAY
        return self.timeline.call_later(seconds, _bind(function, arguments, context), self)

    def call_at(self, when, function, *arguments, context=None):
        return self.call_later(when - self.time(), function, *arguments, context=context)

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **options):
        # A failed request is an ordinary result for whoever awaits the task.
        return self._start_task(coroutine, tolerated=KubeError, **options)

    def call_exception_handler(self, context):
        self.timeline.fail(context.get("exception") or AssertionError(context["message"]))

    def get_debug(self):
        return False


def _bind(function, arguments, context):
    return partial(function, *arguments) if context is None else partial(context.run, function, *arguments)
