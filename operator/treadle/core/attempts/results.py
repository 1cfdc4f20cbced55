"""Determines whether an attempt succeeded or failed, from its exit code and its result file."""

import json
from dataclasses import dataclass

from pydantic import ValidationError

from treadle.api.attempt import AttemptReport
from treadle.api.base import format_validation_error
from treadle.api.limits import MAX_RESULT_FILE_BYTES, truncate
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause
from treadle.core.attempts.states import AttemptFailure, Exited

_REPORT_FIELDS = [field.alias or name for name, field in AttemptReport.model_fields.items()]


@dataclass(frozen=True, slots=True)
class AttemptSuccess:
    """The work succeeded, and `report` is the content of its result file."""

    report: AttemptReport
    warning: Cause | None = None
    """Set if the result file was lost, in which case the report is empty."""


def interpret_exit(exited: Exited) -> AttemptSuccess | AttemptFailure:
    try:
        report = _parse_result_file(exited.output) if isinstance(exited.output, bytes) else AttemptReport()
    except ValueError as error:
        # Work that crashed may have left a partial file. In that case the crash is reported instead.
        if not exited.code:
            return AttemptFailure(Cause(reason=Reason.INVALID_RESULT, message=f"TREADLE_RESULT_FILE {error}"))
        report = AttemptReport()
    if isinstance(exited.output, Cause) and exited.output.reason == Reason.INVALID_RESULT and not exited.code:
        return AttemptFailure(exited.output)
    if report.error:
        reason = Reason.UNRECOVERABLE if report.error.retry is False else Reason.ERROR
        cause = Cause(reason=reason, message=truncate(report.error.message))
        return AttemptFailure(cause, report.error.retry, result=report.result)
    if not exited.code:
        return AttemptSuccess(report, exited.output if isinstance(exited.output, Cause) else None)
    if exited.out_of_memory:
        message = "The work ran out of memory (OOMKilled). Raise cost, maxCost or the podTemplate's limit."
        return AttemptFailure(Cause(reason=Reason.OOM_KILLED, message=message), out_of_memory=True)
    detail = f": {exited.detail}" if exited.detail else ""
    message = truncate(f"The work exited with code {exited.code}{detail}")
    return AttemptFailure(Cause(reason=Reason.ERROR, message=message), result=report.result)


def _parse_result_file(output: bytes) -> AttemptReport:
    if len(output) > MAX_RESULT_FILE_BYTES:
        raise ValueError("is over 512 KiB. The result and the state each have a limit of 64 KiB")
    if not output.strip():
        return AttemptReport()
    try:
        document = json.loads(output)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"is not JSON: {error}") from None
    hint = f'Write an object such as {{"result": 42}}, with any of {", ".join(_REPORT_FIELDS)}'
    if not isinstance(document, dict):
        raise ValueError(f"does not hold a JSON object. {hint}")
    if unknown := document.keys() - set(_REPORT_FIELDS):
        raise ValueError(f"has the unknown field {truncate(json.dumps(min(unknown)), 60)}. {hint}")
    try:
        return AttemptReport.model_validate(document)
    except ValidationError as error:
        raise ValueError(f"is invalid: {format_validation_error(error)}") from None
