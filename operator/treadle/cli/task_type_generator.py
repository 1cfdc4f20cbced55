"""Generates a TaskType manifest for each handler in a Python module, for `treadle manifest`."""

import inspect
import re
from types import ModuleType
from typing import Any

from pydantic import ValidationError
from pydantic.alias_generators import to_camel

from treadle.api.base import format_validation_error
from treadle.api.names import API_VERSION
from treadle.api.task_type import TaskTypeSpec
from treadle.sdk.handlers import Handler, HandlerError, HandlerOptions, looks_like_handler
from treadle.sdk.invocation import get_type_adapter


def generate_task_types(module: ModuleType, defaults: dict[str, str]) -> list[dict[str, Any]]:
    """`defaults` holds spec fields, which a handler's `@treadle.handler(...)` decorator can override."""
    handlers = {
        f"{module.__name__}:{name}": Handler.from_function(function)
        for name, function in vars(module).items()
        if inspect.isfunction(function)
        and function.__module__ == module.__name__
        and looks_like_handler(function)
    }
    if not handlers:
        raise HandlerError(
            f"{module.__name__} has no handlers. A handler is a public function whose only argument is "
            "`ctx`, or a function decorated with @treadle.handler()."
        )
    return [_build_task_type(reference, handler, defaults) for reference, handler in handlers.items()]


def _build_task_type(reference: str, handler: Handler, defaults: dict[str, str]) -> dict[str, Any]:
    declaration = handler.options or HandlerOptions()
    overrides = {to_camel(field): value for field, value in declaration.spec.items()}
    summary, _, description = (inspect.getdoc(handler.function) or "").partition("\n\n")
    title = " ".join(summary.split()).rstrip(".")[:253]
    spec: dict[str, Any] = {"title": title, "description": description, **defaults}
    if "sharedWith" in overrides.get("pool", ()) or (spec | overrides).get("runner") == "External":
        spec.pop("image", None)
    elif not (overrides.keys() & {"image", "podTemplate"} or "image" in spec):
        raise HandlerError(f"{reference} needs an image. Pass --image, or set one in @treadle.handler().")
    spec["handler"] = reference
    if handler.params_type:
        spec["paramsSchema"] = get_type_adapter(handler.params_type).json_schema()
    if handler.state_type:
        spec["stateSchemas"] = [{"version": 1, "schema": get_type_adapter(handler.state_type).json_schema()}]
    spec = {field: value for field, value in spec.items() if value} | overrides
    try:
        TaskTypeSpec.model_validate(spec, by_name=False)
    except ValidationError as error:
        raise HandlerError(f"{reference}: {format_validation_error(error, 'spec')}") from None
    name = declaration.name or re.sub("[^a-z0-9]+", "-", reference.partition(":")[2].lower()).strip("-")
    return {"apiVersion": API_VERSION, "kind": "TaskType", "metadata": {"name": name}, "spec": spec}
