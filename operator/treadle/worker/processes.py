"""Finds and kills the processes that an attempt starts, even those that detach themselves.

This needs Linux. On other systems, only the members of a process group can be killed.
"""

import ctypes
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36
_PARENT_PID_FIELD, _SESSION_ID_FIELD = 1, 3
_libc = ctypes.CDLL(None)


def become_subreaper() -> None:
    """Makes this process the new parent of any descendant whose own parent dies."""
    if sys.platform == "linux":
        _libc.prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def lower_process_priority() -> None:
    """Lowers this process's CPU priority and makes it the first choice of the out-of-memory killer.

    The worker server must keep answering heartbeats when the pod runs short of CPU or memory.
    """
    os.nice(5)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def list_child_pids() -> set[int]:
    return _find_pids_by_stat_field(_PARENT_PID_FIELD, os.getpid())


def kill_session(leader_pid: int) -> None:
    """Kills the process group and every other member of the session that `leader_pid` leads."""
    with suppress(OSError):
        os.killpg(leader_pid, signal.SIGKILL)
    for pid in _find_pids_by_stat_field(_SESSION_ID_FIELD, leader_pid):
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)


def _find_pids_by_stat_field(field: int, value: int) -> set[int]:
    """Returns the processes that have `value` in a field of /proc/PID/stat, counted from after the name."""
    pids = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            # The name is in parentheses and may contain any character, including spaces and ")".
            if int((process / "stat").read_bytes().rpartition(b")")[2].split()[field]) == value:
                pids.add(int(process.name))
    return pids
