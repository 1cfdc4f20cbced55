"""Reads the operator's settings file."""

from pathlib import Path

from pydantic import ValidationError

from treadle.api.base import format_validation_error
from treadle.api.settings import Settings
from treadle.cli.files import FileError, read_map


class ConfigError(Exception):
    pass


def load_settings(path: Path | None, namespaces: list[str] | None) -> Settings:
    where = f"{path}: " if path else ""
    try:
        stated = read_map(str(path)) if path else {}
    except FileError as error:
        raise ConfigError(str(error)) from None
    try:
        return Settings.model_validate(stated | ({"namespaces": namespaces} if namespaces else {}))
    except ValidationError as error:
        raise ConfigError(f"{where}{format_validation_error(error)}") from None
