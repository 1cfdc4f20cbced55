"""Formats logs as JSON lines with a `runId`, so that one run can be found in a shared worker's log."""

import json
import logging
import sys
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

_STANDARD_RECORD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def format_log_line(message: str, fields: Mapping[str, Any], time: datetime | None = None) -> str:
    timestamp = (time or datetime.now(UTC)).isoformat(timespec="milliseconds")
    return json.dumps({"time": timestamp, **fields, "message": message}, default=str)


class JsonLogFormatter(logging.Formatter):
    """Formats a record from any logger as JSON, and adds the fields that identify the current run."""

    def __init__(self) -> None:
        super().__init__()
        self.run_fields: Mapping[str, Any] = {}

    def format(self, record: logging.LogRecord) -> str:
        extra = {key: value for key, value in vars(record).items() if key not in _STANDARD_RECORD_FIELDS}
        fields = {"level": record.levelname, "logger": record.name, **extra, **self.run_fields}
        if record.exc_info:
            fields["exc_info"] = self.formatException(record.exc_info)
        return format_log_line(record.getMessage(), fields, datetime.fromtimestamp(record.created, UTC))


def configure_json_logging() -> JsonLogFormatter:
    """Sends the logs of this process to stderr as JSON lines, and returns their formatter."""
    formatter, stream = JsonLogFormatter(), logging.StreamHandler(sys.stderr)
    stream.setFormatter(formatter)
    logging.basicConfig(level=logging.INFO, handlers=[stream])
    return formatter
