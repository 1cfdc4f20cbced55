"""Reads a pod's status: how its containers stand, and what keeps them from starting."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from treadle.api import names
from treadle.api.limits import truncate
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause

Body = Mapping[str, Any]

_ORDINARY_WAITS = (None, "ContainerCreating", "PodInitializing")


@dataclass(frozen=True, slots=True)
class ContainerView:
    started_at: datetime | None = None
    finished_at: datetime | None = None
    exit_code: int | None = None
    reason: str = ""
    message: str = ""

    @property
    def ended(self) -> bool:
        return self.exit_code is not None


def view_containers(status: Body) -> dict[str, ContainerView]:
    return {state["name"]: _view_container(state["state"]) for state in status.get("containerStatuses", ())}


def _view_container(state: Body) -> ContainerView:
    detail = state.get("terminated") or state.get("running") or state.get("waiting") or {}
    return ContainerView(
        started_at=read_time(detail.get("startedAt")),
        finished_at=read_time(detail.get("finishedAt")),
        exit_code=detail.get("exitCode"),
        reason=detail.get("reason", ""),
        message=detail.get("message", ""),
    )


def start_problem(status: Body) -> Cause | None:
    work = [c for c in status.get("containerStatuses", ()) if c["name"] == names.WORK_CONTAINER]
    if any(_view_container(container["state"]).started_at for container in work):
        # Sidecars are among the init containers, and how they end says nothing of the work.
        return None
    scheduled = _condition(status, "PodScheduled")
    if scheduled.get("status") == "False":
        return clipped_cause(
            scheduled.get("reason", Reason.UNSCHEDULABLE), scheduled.get("message", "No node fits.")
        )
    before = status.get("initContainerStatuses", ())
    for container in before:
        if code := container["state"].get("terminated", {}).get("exitCode"):
            return clipped_cause(
                Reason.INIT_FAILED, f"Init container {container['name']} exited with code {code}."
            )
    for container in (*before, *work):
        waiting = container["state"].get("waiting", {})
        reason, message = waiting.get("reason"), waiting.get("message", "")
        if reason in ("ErrImagePull", "ImagePullBackOff"):
            # The kubelet swings between the two, and each swing would be a write.
            detail = re.sub(r'^Back-off pulling image "[^"]*"(: ErrImagePull: )?', "", message)
            return clipped_cause(
                Reason.ERR_IMAGE_PULL, f"Image {container['image']} cannot be pulled: {detail}"
            )
        if reason not in _ORDINARY_WAITS:
            return clipped_cause(reason, f"Container {container['name']} cannot start: {message}")
    return None


def is_set_up(status: Body) -> bool:
    """Its volumes and network are in place, so any warning about those is old news."""
    return _condition(status, "PodReadyToStartContainers").get("status") == "True"


def is_cut_off(status: Body) -> bool:
    """The node controller marks a silent node's pods unready, and leaves their containers' state alone."""
    ready, containers = _condition(status, "Ready"), _condition(status, "ContainersReady")
    gated = ready.get("reason") == "ReadinessGatesNotReady"
    return (ready.get("status"), containers.get("status")) == ("False", "True") and not gated


def shut_down_at(status: Body) -> datetime | None:
    """When its kubelet marked it for a node's shutdown or pressure. Any other disruption deletes it."""
    mark = _condition(status, "DisruptionTarget")
    return read_time(mark.get("lastTransitionTime")) if mark.get("reason") == "TerminationByKubelet" else None


def disruption(status: Body) -> str | None:
    condition = _condition(status, "DisruptionTarget")
    if condition.get("status") != "True":
        return None
    return truncate(condition.get("message") or condition.get("reason", "disrupted"), 300)


def clipped_cause(reason: str, message: str) -> Cause:
    return Cause(reason=reason, message=truncate(message))


def read_time(text: str | None) -> datetime | None:
    return datetime.fromisoformat(text) if text else None


def _condition(status: Body, kind: str) -> Body:
    return next((condition for condition in status.get("conditions", ()) if condition["type"] == kind), {})
