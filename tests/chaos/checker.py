"""Checks the handlers' log against the Tasks' specs and Treadle's guarantees. Uses no Treadle code."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise

ALLOWED = "overlaps with a worker that was cut off (allowed)"
_SIGKILL_EXIT_CODE = 137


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
class Disruption:
    """A fault that was applied to one pod or external worker."""

    host: str
    at: float
    until: float
    """The time by which its effects are over."""
    cut_off: bool = False


@dataclass(frozen=True)
class Limit:
    name: str
    costs: dict[str, int]
    """The cost of an attempt, by the name of its TaskType."""
    maximum: int
    per: float | None = None
    """For a rate limit, the length of its window in seconds."""


@dataclass
class Evidence:
    specs: dict[str, dict]
    statuses: dict[str, dict]
    attempts: list[Attempt]
    disruptions: list[Disruption] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    leaks: list[str] = field(default_factory=list)
    replica_exits: set[tuple[str, int, str]] = field(default_factory=set)
    """The pod, exit code and time of each restart."""


def parse_work_log(text):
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


def find_violations(evidence):
    """Returns the cases found for each kind of violation. Those under `ALLOWED` are not failures."""
    attempts_by_task = group_by(evidence.attempts, lambda attempt: attempt.task)
    overlaps = list(_find_overlaps(evidence.attempts))
    excused = [pair for pair in overlaps if _disruption_of(pair[0], evidence, cut_off=True)]
    return {
        "Tasks lost": list(_find_lost_tasks(evidence, attempts_by_task)),
        "early starts": list(_find_early_starts(evidence, attempts_by_task)),
        "overlaps": [pair for pair in overlaps if pair not in excused],
        "repeats without a lost worker": list(_find_repeats(evidence)),
        "stale results accepted": list(_find_stale_results(evidence, attempts_by_task)),
        "limits exceeded": list(_find_exceeded_limits(evidence)),
        "leaked Jobs, pods or Leases": evidence.leaks,
        "replicas that exited unexpectedly": [
            (pod, code, at) for pod, code, at in evidence.replica_exits if code != _SIGKILL_EXIT_CODE
        ],
        ALLOWED: excused,
    }


def group_by(attempts, key):
    groups = defaultdict(list)
    for attempt in attempts:
        groups[key(attempt)].append(attempt)
    return groups


def _find_lost_tasks(evidence, attempts_by_task):
    for name, spec in evidence.specs.items():
        stages = [stage["name"] for stage in spec.get("stages", ()) if "taskType" in stage] or [None]
        indexes = range(spec["forEach"]["count"]) if "forEach" in spec else [None]
        done = {
            (attempt.stage, attempt.index) for attempt in attempts_by_task[name] if attempt.outcome == "done"
        }
        status = evidence.statuses.get(name, {})
        ended_well = status.get("phase") == "Succeeded" or _retry_was_too_late(
            name, evidence, attempts_by_task
        )
        if not ended_well or done != {(stage, index) for stage in stages for index in indexes}:
            yield name, status.get("phase"), status.get("message")
        elif "schedule" in spec:
            slots = (
                int((_timestamp(spec["startBy"]) - _timestamp(spec["runAt"])) // _interval_seconds(spec)) + 1
            )
            ran = len({attempt.slot for attempt in attempts_by_task[name] if attempt.outcome == "done"})
            # The last few slots may miss startBy, and those are not counted as skipped.
            if not ran or ran + status.get("skippedSlots", 0) > slots:
                yield name, f"{ran} runs and {status.get('skippedSlots', 0)} skipped, of {slots} slots"


def _retry_was_too_late(name, evidence, attempts_by_task):
    """Returns whether the last run rightly failed, because it still needed an attempt at `startBy`."""
    status = evidence.statuses.get(name, {})
    last_run = (attempt for attempt in attempts_by_task[name] if attempt.run == status.get("runId"))
    return (
        "schedule" in evidence.specs[name]
        and status.get("reason") == "StartByPassed"
        and all(attempt.outcome != "done" or _disruption_of(attempt, evidence) for attempt in last_run)
    )


def _find_early_starts(evidence, attempts_by_task):
    def done_at(attempts):
        return min((attempt.end for attempt in attempts if attempt.outcome == "done"), default=float("inf"))

    for attempt in evidence.attempts:
        spec = evidence.specs[attempt.task]
        not_before = [
            _timestamp(spec["runAt"]) if "runAt" in spec else 0,
            attempt.slot if "schedule" in spec else 0,
        ]
        not_before += [done_at(attempts_by_task[entry["name"]]) for entry in spec.get("dependsOn", ())]
        after = 0
        for stage in spec.get("stages", ()):
            if stage["name"] == attempt.stage:
                break
            before = [other for other in attempts_by_task[attempt.task] if other.stage == stage["name"]]
            after = after + float(stage["sleep"].removesuffix("s")) if "sleep" in stage else done_at(before)
        if attempt.start < max(*not_before, after):
            yield attempt


def _find_overlaps(attempts):
    for series in group_by(attempts, lambda attempt: (attempt.task, attempt.index)).values():
        for position, earlier in enumerate(series):
            yield from ((earlier, later) for later in series[position + 1 :] if later.start < earlier.end)


def _find_repeats(evidence):
    def unit(attempt):
        recurs = "schedule" in evidence.specs[attempt.task]
        return attempt.task, attempt.slot if recurs else None, attempt.stage, attempt.index

    for series in group_by(evidence.attempts, unit).values():
        for earlier, later in pairwise(series):
            if earlier.outcome != "failed" and not _disruption_of(earlier, evidence, before=later.start):
                yield earlier, later


def _find_stale_results(evidence, attempts_by_task):
    for name, status in evidence.statuses.items():
        stored = [(None, run["runId"], run.get("result")) for run in status.get("history", ())]
        if status.get("stages"):
            stored = [(stage["name"], status["runId"], stage.get("result")) for stage in status["stages"]]
        for stage, run, result in stored:
            series = [
                attempt for attempt in attempts_by_task[name] if (attempt.stage, attempt.run) == (stage, run)
            ]
            if isinstance(result, str) and [(a.id, a.outcome) for a in series[-1:]] != [(result, "done")]:
                yield name, stage, result


def _find_exceeded_limits(evidence):
    for limit in evidence.limits:
        changes = []
        for attempt in (attempt for attempt in evidence.attempts if attempt.kind in limit.costs):
            # The operator gives up on a worker that is cut off, and releases its capacity.
            disruption = _disruption_of(attempt, evidence, cut_off=True)
            if limit.per:
                end = attempt.start + limit.per
            elif disruption:
                end = max(attempt.start, min(attempt.end, disruption.at))
            else:
                end = attempt.end
            if not (limit.per and disruption):
                changes += [(attempt.start, limit.costs[attempt.kind]), (end, -limit.costs[attempt.kind])]
        load = 0
        for at, change in sorted(changes):
            if (load := load + change) > limit.maximum:
                yield limit.name, at, load


def _disruption_of(attempt, evidence, *, cut_off=False, before=None):
    """Returns a disruption of the attempt's worker while it ran or, if given, up to the time `before`."""
    return next(
        (
            disruption
            for disruption in evidence.disruptions
            if disruption.host == attempt.host
            and disruption.cut_off >= cut_off
            and attempt.start <= disruption.until
            and disruption.at <= (attempt.end + 0.5 if before is None else before)
        ),
        None,
    )


def _timestamp(text):
    return datetime.fromisoformat(text).timestamp()


def _interval_seconds(spec):
    return float(spec["schedule"]["interval"].removesuffix("s"))
