"""Builds the container that passes a result file to the operator, and parses what that container prints.

A termination message holds at most 4 KiB, and the work's image may have no shell to wrap its command in.
So the result file is in a shared volume, and this container waits next to the work. When the work has
ended, the operator annotates the pod. The container sees the annotation through the downward API, prints
the file and exits. It needs no credentials and no network.
"""

import base64
import binascii
from collections.abc import Mapping
from typing import Any

from treadle.api.limits import MAX_RESULT_FILE_BYTES
from treadle.api.names import GROUP
from treadle.api.reasons import Reason
from treadle.api.settings import CollectorSettings
from treadle.api.task_status import Cause

NAME = "treadle-result"
SIGNAL_ANNOTATION = f"{GROUP}/collect"

IN_DIR = "/var/run/treadle/in"
OUT_DIR = "/var/run/treadle/out"
RESULT_FILE = f"{OUT_DIR}/result.json"
SIGNAL_FILE_NAME = "collect"
_SIGNAL_FILE = f"{IN_DIR}/{SIGNAL_FILE_NAME}"

# A runtime may drop the end of the log of a container that exits. A file this small is also safe in the
# termination message; for a larger one the container stays until the annotation says it is received.
SMALL_BYTES = 512
RECEIVED = "received"
# The kubelet sometimes misses that annotation for over a minute. By this time the runtime has the log.
_MAX_WAIT_SECONDS = 15

END = b"-- end of result"
_BEGIN = b"-- result, in base64"
_UNREADABLE = b"-- unreadable"
_NOBODY = 65532

# `read` on an empty pipe sleeps without forking. If the pod is shut down, the script prints what exists.
_SCRIPT = f"""\
result={RESULT_FILE} signal={_SIGNAL_FILE} size=0
hand_over() {{
  trap '[ $size -le {SMALL_BYTES} ] || sleep 2; exit 0' TERM
  [ -f $result ] && [ -r $result ] && size=`wc -c <$result`
  {{
    echo '{_BEGIN.decode()}'
    if [ -f $result ] && [ -r $result ]; then
      head -c {MAX_RESULT_FILE_BYTES + 1} $result | base64
    elif [ -e $result ] || [ -L $result ]; then
      echo '{_UNREADABLE.decode()}'
    fi
    echo '{END.decode()}'
  }} | tee /dev/termination-log
}}
trap 'hand_over; [ $size -le {SMALL_BYTES} ] || sleep 2; exit 0' TERM
mkfifo {OUT_DIR}/.idle && exec 3<>{OUT_DIR}/.idle && rm {OUT_DIR}/.idle
until [ -s $signal ]; do read -t 0.05 _ <&3; done
hand_over
for _ in `seq {2 * _MAX_WAIT_SECONDS}`; do
  if [ $size -le {SMALL_BYTES} ] || grep -qx {RECEIVED} $signal; then break; fi
  read -t 0.5 _ <&3
done
exit 0
"""


def build_container(
    settings: CollectorSettings, pod: Mapping[str, Any], work: Mapping[str, Any]
) -> dict[str, Any]:
    return {
        "name": NAME,
        "image": settings.image,
        "command": ["sh", "-c", _SCRIPT],
        "resources": settings.resources,
        "securityContext": _security_context(
            pod.get("securityContext") or {}, work.get("securityContext") or {}
        ),
    }


def _security_context(pod: Mapping[str, Any], work: Mapping[str, Any]) -> dict[str, Any]:
    """The collector is at least as restricted as the work, and has the same user so it can read the file."""
    given = {**pod, **work}
    context: dict[str, Any] = {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "seccompProfile": {"type": "RuntimeDefault"},
        **{key: given[key] for key in ("runAsUser", "runAsGroup", "runAsNonRoot") if key in given},
    }
    if context.get("runAsNonRoot"):
        context.setdefault("runAsUser", _NOBODY)
    if "runAsUser" in context or "capabilities" in work:
        context["capabilities"] = {"drop": ["ALL"]}
    return context


def parse_printed_result(printed: bytes) -> bytes | Cause | None:
    """Returns the result file, the reason why it is unreadable, or None if `printed` is incomplete."""
    lines = printed.strip().splitlines()
    if len(lines) < 2 or lines[0] != _BEGIN or lines[-1] != END:
        return None
    if _UNREADABLE in lines:
        return Cause(
            reason=Reason.INVALID_RESULT,
            message="TREADLE_RESULT_FILE is not a regular file that other users can read. "
            "Make it readable, or set runAsUser in the TaskType's podTemplate.",
        )
    try:
        return base64.b64decode(b"".join(lines[1:-1]), validate=True)
    except binascii.Error:
        return None


def result_lost_cause(why: str) -> Cause:
    message = f"The work succeeded, but any result that it wrote is lost: {why}."
    return Cause(reason=Reason.RESULT_LOST, message=message)
