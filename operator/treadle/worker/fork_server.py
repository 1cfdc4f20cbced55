"""Imports a handler once, forks attempt processes on request, and kills the processes that they leave behind.

Usage: python -m treadle.worker.fork_server CONTROL_FD [module:function]

The worker server's `ProcessPool` starts this process. It requests a fork by sending two file descriptors over
the control socket: the new process's message channel and its output pipe. The replies are lines of JSON.
"""

import gc
import json
import logging
import os
import select
import signal
import socket
import sys
import time
import traceback
from contextlib import suppress
from typing import NoReturn

from treadle.sdk.handlers import Handler, HandlerError
from treadle.worker import logs, processes
from treadle.worker.attempt_process import AttemptProcess
from treadle.worker.commands import to_shell_exit_code
from treadle.worker.logs import JsonLogFormatter

log = logging.getLogger("treadle.worker")

# A process in uninterruptible sleep cannot be killed, and must not block the fork server forever.
_KILL_ORPHANS_SECONDS = 5


class ForkServer:
    def __init__(self, control: socket.socket, handler: Handler | None, formatter: JsonLogFormatter) -> None:
        self._control = control
        self._handler = handler
        self._formatter = formatter
        self._attempt_pids: set[int] = set()
        self._pids_started_by_import = processes.list_child_pids()
        self._signal_reader, self._signal_writer = socket.socketpair()

    def serve(self) -> None:
        """Handles fork requests and child exits until the worker server closes the control socket."""
        self._signal_writer.setblocking(False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(self._signal_writer.fileno())
        # Otherwise garbage collection would write to every object, and each child would copy that memory.
        gc.freeze()
        try:
            _send_to_server(self._control, ready=True)
            while True:
                if self._signal_reader in select.select([self._control, self._signal_reader], [], [])[0]:
                    self._signal_reader.recv(4096)
                    self._reap_attempt_processes()
                elif fds := socket.recv_fds(self._control, 1, 2)[1]:
                    self._fork_attempt_process(*fds)
                else:
                    return
        finally:
            self._attempt_pids.clear()
            self._kill_orphans()

    def _fork_attempt_process(self, channel_fd: int, output_fd: int) -> None:
        sys.stdout.flush()
        try:
            pid = os.fork()
        except OSError as error:
            _send_to_server(self._control, forked=None, error=str(error))
        else:
            if pid == 0:
                self._become_attempt_process(channel_fd, output_fd)
            self._attempt_pids.add(pid)
            _send_to_server(self._control, forked=pid)
        os.close(channel_fd)
        os.close(output_fd)

    def _become_attempt_process(self, channel_fd: int, output_fd: int) -> NoReturn:
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for inherited in (self._control, self._signal_reader, self._signal_writer):
                inherited.close()
            os.setsid()
            for stream in (1, 2):
                os.dup2(output_fd, stream)
            os.close(output_fd)
            os.set_inheritable(channel_fd, False)
            processes.become_subreaper()
            processes.lower_process_priority()
            AttemptProcess(socket.socket(fileno=channel_fd), self._handler, self._formatter).serve_forever()
        except BaseException:
            traceback.print_exc()
        os._exit(1)

    def _reap_attempt_processes(self) -> None:
        """Reports each attempt process that has exited, after killing all the processes that it started."""
        exit_codes = {}
        for pid in self._attempt_pids:
            reaped, status = os.waitpid(pid, os.WNOHANG)
            if reaped:
                exit_codes[pid] = to_shell_exit_code(os.waitstatus_to_exitcode(status))
                with suppress(OSError):
                    os.killpg(pid, signal.SIGKILL)
        if exit_codes:
            self._attempt_pids -= exit_codes.keys()
            self._kill_orphans()
        for pid, exit_code in exit_codes.items():
            _send_to_server(self._control, exited=pid, code=exit_code)

    def _kill_orphans(self) -> None:
        """Kills orphans level by level, because this process adopts the children of each one that dies."""
        deadline = time.monotonic() + _KILL_ORPHANS_SECONDS
        expected_pids = self._attempt_pids | self._pids_started_by_import
        while (orphans := processes.list_child_pids() - expected_pids) and time.monotonic() < deadline:
            for pid in orphans:
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
                    os.waitpid(pid, os.WNOHANG)
            time.sleep(0.002)


def _send_to_server(control: socket.socket, **message: object) -> None:
    control.sendall(json.dumps(message).encode() + b"\n")


def main(control_fd: str, handler_name: str = "") -> None:
    control = socket.socket(fileno=int(control_fd))
    control.set_inheritable(False)
    formatter = logs.configure_json_logging()
    processes.become_subreaper()
    try:
        handler = Handler.load(handler_name) if handler_name else None
    except HandlerError as error:
        log.exception("Cannot load the handler")
        _send_to_server(control, ready=False, error=str(error))
    else:
        with suppress(ConnectionError):
            ForkServer(control, handler, formatter).serve()
    # A normal exit would wait for any threads that the import started.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
