"""Converts the scheduling fields of a CronJob to a Task's `spec.schedule`."""

import re
from typing import Any

from treadle.cli.importing.job_models import SourceCronJobSpec
from treadle.cli.importing.notes import ImportNotes

_CONCURRENCY_NOTES = {
    "Allow": "runs never overlap, as with Forbid",
    "Replace": "a new run does not stop the current one, as with Forbid; use the timeout to limit a run",
}


def convert_schedule(spec: SourceCronJobSpec, notes: ImportNotes) -> dict[str, Any]:
    text, zone = spec.schedule.strip(), spec.time_zone
    if with_zone_prefix := re.fullmatch(r"(?:CRON_)?TZ=(\S+)\s+(.*)", text):
        zone, text = with_zone_prefix.groups()
    schedule: dict[str, Any]
    if text.startswith("@every "):
        schedule = {"interval": text.removeprefix("@every ").strip()}
        notes.add_changed("schedule", "the first run starts immediately; set runAt to delay it")
    else:
        schedule = {"cron": _to_unix_cron(text)} | ({"timeZone": zone} if zone else {})
        if zone is None:
            notes.add_changed("timeZone", "the default is UTC, not the zone of kube-controller-manager")
        elif zone not in ("UTC", "Etc/UTC"):
            message = "a time that daylight saving skips or repeats runs exactly once; see onClockChange"
            notes.add_changed("timeZone", message)
    if spec.concurrency_policy in _CONCURRENCY_NOTES:
        notes.add_changed("concurrencyPolicy", _CONCURRENCY_NOTES[spec.concurrency_policy])
    if spec.starting_deadline_seconds is not None:
        schedule |= {"misfire": "Skip", "tolerance": f"{spec.starting_deadline_seconds}s"}
        notes.add_changed(
            "startingDeadlineSeconds",
            "it becomes schedule.tolerance, which is capped at half the time until the next scheduled run; "
            "a run that is due during another run is skipped",
        )
    return schedule


def _to_unix_cron(text: str) -> str:
    """Rewrites a Kubernetes cron expression as Unix cron, which Treadle uses, with the same run times."""
    fields = text.replace("?", "*").split()
    if len(fields) != 5:
        return text
    minute, hour, day, month, weekday = fields
    day, weekday = ("*" if {"*", "*/1"} & set(field.split(",")) else field for field in (day, weekday))
    # In Kubernetes the week ends at 6. In Unix cron a step could reach 7, which is Sunday again.
    weekday = re.sub(r"(^|,)(\w+)/", r"\1\2-6/", weekday)
    if "*" not in (day, weekday):
        # Kubernetes runs when either field matches, even for `*/2`. In Unix cron a star requires both.
        day, weekday = day.replace("*", "1-31"), weekday.replace("*", "0-6")
    return " ".join((minute, hour, day, month, weekday))
