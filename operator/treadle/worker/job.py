"""Runs a handler as the only process of a Job.

Like a command in any other language, it reads `TREADLE_CONTEXT_FILE` and writes `TREADLE_RESULT_FILE`.
"""

import _thread
import json
import logging
import os
import signal
import sys
from pathlib import Path
from typing import Any, NoReturn

from treadle.sdk.handlers import Handler, HandlerError
from treadle.sdk.invocation import HandlerInvocation, get_log_fields
from treadle.sdk.outcomes import Report, build_failure_report
from treadle.worker import logs
from treadle.worker.progress import ProgressThrottle

log = logging.getLogger(__name__)


def main(handler_name: str) -> NoReturn:
    context = json.loads(Path(os.environ["TREADLE_CONTEXT_FILE"]).read_bytes())
    logs.configure_json_logging().run_fields = get_log_fields(context)
    try:
        report = _run_handler(Handler.load(handler_name), context)
    except HandlerError as error:
        log.exception("Cannot load the handler")
        report = build_failure_report(str(error))
    Path(os.environ["TREADLE_RESULT_FILE"]).write_text(json.dumps(report))
    sys.stdout.flush()
    # A normal exit would wait for any threads that the handler left running.
    os._exit(1 if "error" in report else 0)


def _run_handler(handler: Handler, context: dict[str, Any]) -> Report:
    progress = ProgressThrottle(_log_progress)
    invocation = HandlerInvocation(handler, context, progress.submit)
    # `threading` could deadlock here, because the signal may arrive while this thread holds one of its locks.
    signal.signal(signal.SIGTERM, lambda *_: _thread.start_new_thread(invocation.stop, ()))
    os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
    report = invocation.run()
    if last_progress := progress.close():
        _log_progress(last_progress)
    return report


def _log_progress(report: dict[str, Any]) -> None:
    log.info("Progress", extra={"progress": report})
