"""Configures logging as JSON or as text.

The fields `namespace`, `task`, `runId`, `phase`, `reason`, `queue` and `replica` are stable.
"""

import json
import logging
from typing import Any

from pythonjsonlogger.json import JsonFormatter


class _TextFormatter(JsonFormatter):
    def jsonify_log_record(self, log_data: dict[str, Any]) -> str:
        keys = "time", "level", "message", "exc_info"
        time, level, message, trace = (log_data.pop(key, "") for key in keys)
        fields = " ".join(f"{key}={log_data[key]}" for key in log_data if key not in ("logger", "replica"))
        # Messages quote users' text, which must not be able to look like separate log lines.
        line = f"{time:%H:%M:%S} {level:7} {json.dumps(message, ensure_ascii=False)[1:-1]}  {fields}"
        return f"{line}\n{trace}".rstrip()


def configure_logging(*, level: str, text: bool, replica: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(
        (_TextFormatter if text else JsonFormatter)(
            ["levelname", "name", "message"],
            rename_fields={"levelname": "level", "name": "logger"},
            static_fields={"replica": replica},
            timestamp="time",
        )
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("treadle").setLevel(level.upper())
    logging.captureWarnings(True)
