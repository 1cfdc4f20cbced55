"""The promises of `docs/architecture.md`, checked at each start, stop and write.

They are judged by what the work and the users recorded, and by the workload's own figures.
"""

from datetime import datetime

from tests.simulation.store import Kind
from tests.simulation.timeline import seconds_at
from tests.simulation.work import End
from tests.simulation.workload import CAPACITY, NAP, TYPES
from treadle.api.durations import parse_duration
from treadle.api.fields import RunnerName
from treadle.api.task_status import Phase

_STOPS = ("suspend", "cancel", "reset", "delete")
_ASKS = ("edit", "reset", "run-now")
# A replica's clock is behind by up to a second, and by as long as an answer took.
_CLOCK_LAG = 2


class BrokenPromiseError(AssertionError):
    def __init__(self, number, how):
        super().__init__(f"promise {number}: {how}")
        self.number = number


def require(holds, number, how):
    if not holds:
        raise BrokenPromiseError(number, how)


def stated_time(spec, field, otherwise):
    return seconds_at(datetime.fromisoformat(spec[field])) if field in spec else otherwise


class Promises:
    def __init__(self, world):
        self._world = world
        self._timeline = world.timeline
        self._record = world.record
        self._applied = world.users.applied
        self._late_offers = set()
        self._unfenced = set()
        """The tokens that came of a replaced owner's late Job or offer, which nothing can refuse."""
        self._ended_runs = set()
        self._outcomes = {}
        """By Task name, how its runs have ended."""
        self._rated = {}
        self._uncounted = set()
        self._forgotten = set()
        """The tokens of external workers whose Tasks were deleted."""
        world.store.listeners.append(self._on_write)

    def on_start(self, work):
        order = work.order
        earlier = self._record.of_task.get(order.uid, [])
        self._check_time(order, earlier)
        self._check_prerequisites(order)
        self._check_runs(order, earlier)
        if order.token not in self._unfenced:
            self._check_repeat(order, earlier)
            self._check_overlap(order)
            if order.token not in self._forgotten:
                self._check_room(order)
            self._check_rate(work)

    def on_stop(self, work):
        order, now = work.order, self._timeline.now
        applied = self._applied[order.uid]
        require(
            applied.did(*_STOPS, since=order.claimed_at)
            or self._was_out_of_reach(order)
            or now
            >= min(
                order.claimed_at + order.context.timeout_seconds,
                stated_time(applied.spec, "finishBy", now + 1),
            )
            or (order.item is not None and self._has_had_trouble(order)),
            4,
            f"{order} is stopped, though it is healthy and wanted",
        )

    def _was_out_of_reach(self, order):
        return any(
            order.token in tokens for tokens in (self._record.lost, self._record.out_of_touch, self._unfenced)
        )

    def _has_had_trouble(self, order):
        """One item's failure or loss can end a whole `forEach`."""
        return any(
            work.end in (End.FAILED, End.TIMED_OUT) or self._was_out_of_reach(work.order)
            for work in self._record.of_task[order.uid]
        )

    def _check_time(self, order, earlier):
        applied, context, now = self._applied[order.uid], order.context, self._timeline.now
        require(now >= seconds_at(context.scheduled_at), 1, f"{order} starts before its slot")
        if not applied.did("run-now"):
            require(now >= stated_time(applied.spec, "runAt", 0), 1, f"{order} starts before runAt")
        if context.stage == "b":
            done = [
                work.ended
                for work in earlier
                if work.order.piece[:2] == (context.run_id, "a") and work.end is End.SUCCEEDED
            ]
            between = applied.spec["stages"][1]
            require(done, 1, f"{order} starts before the first stage has succeeded")
            require(
                now >= min(done) + (NAP - _CLOCK_LAG) * ("sleep" in between),
                1,
                f"{order} cuts its sleep short",
            )
            require(applied.did("message") or "waitForMessage" not in between, 1, f"{order} has no message")

    def _check_prerequisites(self, order):
        spec, everything = self._applied[order.uid].spec, self._applied.values()
        for entry in spec.get("dependsOn", ()):
            labels = entry.get("selector", {}).get("matchLabels")
            names = (
                {entry["name"]}
                if labels is None
                else {each.name for each in everything if each.body["metadata"]["labels"] == labels}
            )
            enough = {Phase.SUCCEEDED} if "require" not in entry else set(Phase)
            met = [name for name in names if enough & self._outcomes.get(name, set())]
            require(len(met) >= entry.get("count", 1), 1, f"{order} starts before {entry} is met")
        if batch := spec.get("batch"):
            members = {each.name for each in everything if each.spec.get("batch") == batch}
            require(len(members) == batch["size"], 1, f"{order} starts before its batch is whole")

    def _check_runs(self, order, earlier):
        """Each run needs a cause of its own: the applying, a slot, a request or a trigger."""
        applied = self._applied[order.uid]
        orders = [order, *(work.order for work in earlier)]
        schedule, causes = applied.spec.get("schedule"), applied.did(*_ASKS)
        if schedule is None:
            causes += 1
        elif "interval" in schedule:
            first, interval = stated_time(applied.spec, "runAt", 0), parse_duration(schedule["interval"])
            places = {
                round((seconds_at(each.context.scheduled_at) - first) / interval.total_seconds(), 6)
                for each in orders
            }
            causes += sum(place.is_integer() for place in places)
        else:
            sources = (
                uid for uid, each in self._applied.items() if applied.name in each.spec.get("triggers", ())
            )
            works = (work for uid in sources for work in self._record.of_task.get(uid, ()))
            causes += sum(work.end is End.SUCCEEDED for work in works)
        runs = {each.context.run_id for each in orders}
        require(len(runs) <= causes, 2, f"{order} is run {len(runs)}, with cause for only {causes}")

    def _check_repeat(self, order, earlier):
        same = [
            work
            for work in earlier
            if work.order.piece == order.piece and work.order.token not in self._unfenced
        ]
        if not same:
            return
        last, applied = same[-1], self._applied[order.uid]
        require(
            order.context.run_id not in self._ended_runs
            or applied.did(*_STOPS, since=order.claimed_at)
            or self._timeline.now >= stated_time(applied.spec, "finishBy", float("inf"))
            or order.item is not None,
            2,
            f"{order} repeats a finished run",
        )
        # A Job that was lost before any status recorded it is made again under the same claim.
        is_new = all(work.order.token != order.token for work in same)
        require(is_new or order.token in self._record.lost, 2, f"{order} starts twice")
        excused = applied.did(*_STOPS, since=last.order.claimed_at)
        if last.end is End.SUCCEEDED:
            excused = (
                excused or self._was_out_of_reach(last.order) or applied.spec.get("params", {}).get("garble")
            )
            excused = excused or (order.item is not None and applied.did("edit"))
            require(excused, 4, f"{order} repeats work that succeeded under {last.order.token}")
        elif self._was_lost(last) and applied.spec.get("onWorkerLoss") == "Close":
            require(excused, 2, f"{order} repeats lost work, though onWorkerLoss is Close")

    def _was_lost(self, work):
        return work.end in (End.KILLED, End.STOPPED) and work.order.token in self._record.lost

    def _check_overlap(self, order):
        for other in (work.order for work in self._record.live if work.order.uid == order.uid):
            side_by_side = None not in (order.item, other.item) and order.item != other.item
            if side_by_side and order.piece[:2] == other.piece[:2]:
                continue
            require(not self._counts(other), 3, f"{order} starts while {other} runs")
            self._timeline.reached["an overlap that is allowed"] += 1

    def _counts(self, order):
        return order.token not in self._record.out_of_touch and order.token not in self._unfenced

    def _check_room(self, order):
        spec = TYPES[order.task_type]
        running = [
            order.task_type,
            *(work.order.task_type for work in self._record.live if self._counts(work.order)),
        ]
        load = sum(TYPES[name]["cost"] for name in running if TYPES[name]["queue"] == spec["queue"])
        require(load <= CAPACITY[spec["queue"]], 5, f"{order} takes queue {spec['queue']} to {load}")
        at_once = running.count(order.task_type)
        require(at_once <= spec.get("maxConcurrency", at_once), 5, f"{order} makes {at_once} of its type")

    def _check_rate(self, work):
        """A start is counted somewhere between its grant and itself, however long faults make that."""
        order = work.order
        if limit := TYPES[order.task_type].get("rateLimit"):
            tokens = self._rated.setdefault(order.task_type, [])
            tokens.append(order.token)
            since = work.started - parse_duration(limit["per"]).total_seconds() + _CLOCK_LAG
            recent = sum(self._record.granted_at[token] > since for token in {*tokens} - self._uncounted)
            require(recent <= limit["runs"], 5, f"{order} makes {recent} starts in {limit['per']}")

    def _on_write(self, kind, old, new):
        author = self._world.store.author
        if kind is Kind.JOB and not old and self._is_replaced(author, new.value.queue):
            self._timeline.note(author.name, f"makes {new.name} late", case="a replaced owner's Job lands")
            self._unfenced.add(new.value.order.token)
        elif kind is Kind.TASK and old and new and old.value.status is not new.value.status:
            self._on_status(old.value, new.value, author)
        elif kind is Kind.TASK and not (author or new):
            self._on_users_deletion(old.value)
        elif kind is Kind.TASK and not new:
            task = old.value
            self._timeline.note(author.name, f"deletes {old.name}", case="a Task is deleted after its time")
            ttl, finished_at = task.spec.ttl_after_finished, task.status.finished_at
            expired = (
                ttl and task.status.phase.finished and self._timeline.now >= seconds_at(finished_at + ttl)
            )
            require(expired, 1, f"{old.name} is deleted before its time")

    def _on_users_deletion(self, task):
        """With the status goes all that the operator knew of an external worker."""
        for claim in filter(None, (task.status.claim, task.status.revoked)):
            if claim.runner is RunnerName.EXTERNAL:
                self._record.cut_off(claim.token)
                self._forgotten.add(claim.token)
                if not claim.rate_paid:
                    self._uncounted.add(claim.token)

    def _is_replaced(self, author, queue):
        lease = self._world.store.value(Kind.LEASE, str(queue))
        return lease is None or lease.holder != author.name

    def _on_status(self, old, new, author):
        name, before, after = new.metadata.name, old.status, new.status
        claim = after.claim
        self._timeline.note(
            author.name if author else "external",
            f"writes {name}: {after.phase} {after.reason}{f' under {claim.token}' if claim else ''}",
        )
        require(before != after or not author, 7, f"{name} is written with no change")
        if author and after.claim_or_offer and not before.claim_or_offer:
            late = self._is_replaced(author, f"{new.metadata.namespace}/{after.claim_or_offer.queue}")
            self._timeline.reached["a replaced owner's claim lands"] += late
            (self._late_offers.add if late and after.offer else self._late_offers.discard)(name)
        elif claim and before.offer and name in self._late_offers:
            self._unfenced.add(claim.token)
        if claim and before.claim and claim.owner != before.claim.owner:
            self._timeline.reached[f"a {'forEach' if claim.for_each else claim.runner} claim is adopted"] += 1
        for token in _signatures(after) - _signatures(before):
            require(before.claim and before.claim.token == token, 2, f"{name} takes the outcome of {token}")
        for run in after.history or ():
            if run.run_id not in self._ended_runs:
                self._on_run_end(new, run)

    def _on_run_end(self, task, run):
        name, spec = task.metadata.name, self._applied[task.metadata.uid].spec
        self._ended_runs.add(run.run_id)
        self._outcomes.setdefault(name, set()).add(run.outcome)
        self._timeline.reached[f"a run of {name.partition('-')[0]} has {run.outcome}"] += 1
        if run.outcome is not Phase.SUCCEEDED:
            return
        done = {
            work.order.piece
            for work in self._record.of_task.get(task.metadata.uid, ())
            if work.end is End.SUCCEEDED
        }
        for part in spec.get("stages", [spec]):
            if "taskType" in part:
                items = part.get("forEach", {})
                pieces = [
                    (run.run_id, part.get("name"), item)
                    for item in (range(items["count"]) if items else [None])
                ]
                missing = sum(piece not in done for piece in pieces)
                allowed = run.result["failed"] if "forEach" in spec else items.get("maxFailed", 0)
                require(
                    missing <= allowed, 1, f"{name} has succeeded with {missing} pieces of its work undone"
                )


def _signatures(status):
    results = (status.result, *(stage.result for stage in status.stages or ()))
    return {result["token"] for result in results if isinstance(result, dict) and "token" in result}
