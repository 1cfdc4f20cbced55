"""Judges the work's own record against what was asked for. It uses none of Treadle's code."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise

ALLOWED = "overlaps with a worker that was cut off (allowed)"
_KILLED = 137


@dataclass
class Attempt:
    id: str
    task: str
    run: str
    stage: str | None
    index: int | None
    kind: str
    host: str
    slot: float
    start: float
    end: float
    outcome: str = "killed"


@dataclass(frozen=True)
class Harm:
    """What was done to a pod or an external worker."""

    host: str
    at: float
    until: float
    """By when its effects are over."""
    cut_off: bool = False


@dataclass(frozen=True)
class Limit:
    name: str
    costs: dict[str, int]
    """By kind."""
    most: int
    per: float | None = None
    """Seconds, for a limit on starts."""


@dataclass
class Evidence:
    specs: dict[str, dict]
    statuses: dict[str, dict]
    attempts: list[Attempt]
    harms: list[Harm] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    leaks: list[str] = field(default_factory=list)
    replica_exits: set[tuple[str, int, str]] = field(default_factory=set)
    """The pod, exit code and time of each restart."""


def read_record(text):
    attempts, latest = [], {}
    for line in map(json.loads, text.splitlines()):
        event, name, at = line.pop("event"), line.pop("attempt"), line.pop("at")
        if event == "start":
            latest[name] = Attempt(name, **line, start=at, end=at)
            attempts.append(latest[name])
        else:
            latest[name].end = at
            latest[name].outcome = "killed" if event == "beat" else event
    return sorted(attempts, key=lambda attempt: attempt.start)


def verdict(evidence):
    """Each kind of fault, with its cases."""
    of_task = grouped(evidence.attempts, lambda attempt: attempt.task)
    overlaps = list(_overlaps(evidence.attempts))
    excused = [pair for pair in overlaps if _harm_to(pair[0], evidence, cut_off=True)]
    return {
        "Tasks lost": list(_lost(evidence, of_task)),
        "early starts": list(_early(evidence, of_task)),
        "overlaps": [pair for pair in overlaps if pair not in excused],
        "repeats without a lost worker": list(_repeats(evidence)),
        "stale results accepted": list(_stale(evidence, of_task)),
        "limits exceeded": list(_excesses(evidence)),
        "leaked Jobs, pods or Leases": evidence.leaks,
        "replicas that stopped unasked": [each for each in evidence.replica_exits if each[1] != _KILLED],
        ALLOWED: excused,
    }


def grouped(attempts, key):
    groups = defaultdict(list)
    for attempt in attempts:
        groups[key(attempt)].append(attempt)
    return groups


def _lost(evidence, of_task):
    for name, spec in evidence.specs.items():
        stages = [stage["name"] for stage in spec.get("stages", ()) if "taskType" in stage] or [None]
        indexes = range(spec["forEach"]["count"]) if "forEach" in spec else [None]
        done = {(attempt.stage, attempt.index) for attempt in of_task[name] if attempt.outcome == "done"}
        status = evidence.statuses.get(name, {})
        ended_well = status.get("phase") == "Succeeded" or _retry_was_too_late(name, evidence, of_task)
        if not ended_well or done != {(stage, index) for stage in stages for index in indexes}:
            yield name, status.get("phase"), status.get("message")
        elif "schedule" in spec:
            slots = int((_time(spec["startBy"]) - _time(spec["runAt"])) // _interval(spec)) + 1
            ran = len({attempt.slot for attempt in of_task[name] if attempt.outcome == "done"})
            # The last few may be cut off by startBy, which is not a skip.
            if not ran or ran + status.get("skippedSlots", 0) > slots:
                yield name, f"{ran} runs and {status.get('skippedSlots', 0)} skipped, of {slots} slots"


def _retry_was_too_late(name, evidence, of_task):
    """A last run that still needs an attempt at `startBy` fails. One whose work is done must not."""
    status = evidence.statuses.get(name, {})
    last_run = (attempt for attempt in of_task[name] if attempt.run == status.get("runId"))
    return (
        "schedule" in evidence.specs[name]
        and status.get("reason") == "StartByPassed"
        and all(attempt.outcome != "done" or _harm_to(attempt, evidence) for attempt in last_run)
    )


def _early(evidence, of_task):
    def done_at(attempts):
        return min((attempt.end for attempt in attempts if attempt.outcome == "done"), default=float("inf"))

    for attempt in evidence.attempts:
        spec = evidence.specs[attempt.task]
        floors = [_time(spec["runAt"]) if "runAt" in spec else 0, attempt.slot if "schedule" in spec else 0]
        floors += [done_at(of_task[entry["name"]]) for entry in spec.get("dependsOn", ())]
        after = 0
        for stage in spec.get("stages", ()):
            if stage["name"] == attempt.stage:
                break
            before = [each for each in of_task[attempt.task] if each.stage == stage["name"]]
            after = after + float(stage["sleep"].removesuffix("s")) if "sleep" in stage else done_at(before)
        if attempt.start < max(*floors, after):
            yield attempt


def _overlaps(attempts):
    for series in grouped(attempts, lambda attempt: (attempt.task, attempt.index)).values():
        for place, earlier in enumerate(series):
            yield from ((earlier, later) for later in series[place + 1 :] if later.start < earlier.end)


def _repeats(evidence):
    def unit(attempt):
        recurs = "schedule" in evidence.specs[attempt.task]
        return attempt.task, attempt.slot if recurs else None, attempt.stage, attempt.index

    for series in grouped(evidence.attempts, unit).values():
        for earlier, later in pairwise(series):
            if earlier.outcome != "failed" and not _harm_to(earlier, evidence, before=later.start):
                yield earlier, later


def _stale(evidence, of_task):
    for name, status in evidence.statuses.items():
        stored = [(None, run["runId"], run.get("result")) for run in status.get("history", ())]
        if status.get("stages"):
            stored = [(stage["name"], status["runId"], stage.get("result")) for stage in status["stages"]]
        for stage, run, result in stored:
            series = [attempt for attempt in of_task[name] if (attempt.stage, attempt.run) == (stage, run)]
            if isinstance(result, str) and [(a.id, a.outcome) for a in series[-1:]] != [(result, "done")]:
                yield name, stage, result


def _excesses(evidence):
    for limit in evidence.limits:
        changes = []
        for attempt in (attempt for attempt in evidence.attempts if attempt.kind in limit.costs):
            # A worker that is cut off is given up, and its room with it.
            harm = _harm_to(attempt, evidence, cut_off=True)
            end = (
                attempt.start + limit.per
                if limit.per
                else max(attempt.start, min(attempt.end, harm.at))
                if harm
                else attempt.end
            )
            if not (limit.per and harm):
                changes += [(attempt.start, limit.costs[attempt.kind]), (end, -limit.costs[attempt.kind])]
        load = 0
        for at, change in sorted(changes):
            if (load := load + change) > limit.most:
                yield limit.name, at, load


def _harm_to(attempt, evidence, *, cut_off=False, before=None):
    """One that befell its worker while it ran, or else `before` it was repeated."""
    return next(
        (
            harm
            for harm in evidence.harms
            if harm.host == attempt.host
            and harm.cut_off >= cut_off
            and attempt.start <= harm.until
            and harm.at <= (attempt.end + 0.5 if before is None else before)
        ),
        None,
    )


def _time(text):
    return datetime.fromisoformat(text).timestamp()


def _interval(spec):
    return float(spec["schedule"]["interval"].removesuffix("s"))
