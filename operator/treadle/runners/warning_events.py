"""Warning Events about pods and Jobs, for the causes of not starting that appear nowhere else."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from treadle.api.task_status import Cause
from treadle.kube.cache import ObjectCache
from treadle.kube.resources import EVENTS, Body
from treadle.runners.pod_status import clipped_cause

SELECTOR = {"fieldSelector": "type=Warning"}

_START_WARNINGS = {
    "FailedCreate",
    "FailedMount",
    "FailedAttachVolume",
    "FailedMapVolume",
    "FailedCreatePodSandBox",
    "NetworkNotReady",
}


@dataclass(frozen=True, slots=True)
class WarningView:
    uid: str
    subject_uid: str
    cause: Cause


class WarningEvents:
    def __init__(self) -> None:
        self.store = ObjectCache(EVENTS, view_warning, self._changed)
        self.listeners: list[Callable[[str], None]] = []
        """Told the UID of what a new warning is about."""
        self._latest: dict[str, WarningView] = {}

    def about(self, uid: str) -> Cause | None:
        return self._latest[uid].cause if uid in self._latest else None

    def _changed(self, old: WarningView | None, new: WarningView | None) -> None:
        if new:
            self._latest[new.subject_uid] = new
            for listener in self.listeners:
                listener(new.subject_uid)
        elif old and self._latest.get(old.subject_uid) == old:
            del self._latest[old.subject_uid]


def view_warning(body: Body) -> WarningView | None:
    subject = body["involvedObject"]
    if body.get("reason") not in _START_WARNINGS or subject.get("kind") not in ("Job", "Pod"):
        return None
    # Each try has a new pod name, which would make an unchanged cause look like news.
    message = re.sub(
        r'^.*?Error creating: (pods "[^"]*" is)?',
        lambda m: "The pod is" if m[1] else "",
        body.get("message", ""),
    )
    return WarningView(
        body["metadata"]["uid"], subject.get("uid", ""), clipped_cause(body["reason"], message)
    )
