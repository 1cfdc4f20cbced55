"""TaskTypes from the handlers in a module."""

import inspect
import re
from types import ModuleType
from typing import Any

from pydantic import ValidationError
from pydantic.alias_generators import to_camel

from treadle.api.base import format_validation_error
from treadle.api.names import API_VERSION
from treadle.api.task_type import TaskTypeSpec
from treadle.sdk.handlers import Declaration, Handler, HandlerError, is_handler
from treadle.sdk.invocation import type_adapter


def task_types(module: ModuleType, defaults: dict[str, str]) -> list[dict[str, Any]]:
    """`defaults` are fields for every type whose handler does not state them."""
    found = [
        (name, Handler.of(function))
        for name, function in vars(module).items()
        if inspect.isfunction(function) and function.__module__ == module.__name__ and is_handler(function)
    ]
    if not found:
        raise HandlerError(
            f"{module.__name__} has no handlers: public functions of one argument, `ctx`, "
            "or functions under @treadle.handler()"
        )
    return [_task_type(f"{module.__name__}:{name}", handler, defaults) for name, handler in found]


def _task_type(reference: str, handler: Handler, defaults: dict[str, str]) -> dict[str, Any]:
    declared = handler.declared or Declaration()
    title, _, description = (inspect.getdoc(handler.function) or "").partition("\n\n")
    stated = {to_camel(field): value for field, value in declared.spec.items()}
    spec: dict[str, Any] = {
        "title": " ".join(title.split()).rstrip(".")[:253],
        "description": description,
        **defaults,
    }
    if "sharedWith" in stated.get("pool", ()) or stated.get("runner", spec.get("runner")) == "External":
        spec.pop("image", None)
    elif not (stated.keys() & {"image", "podTemplate"} or "image" in spec):
        raise HandlerError(f"{reference} needs an image. Pass --image, or give @treadle.handler one.")
    spec["handler"] = reference
    if handler.params_type:
        spec["paramsSchema"] = type_adapter(handler.params_type).json_schema()
    if handler.state_type:
        spec["stateSchemas"] = [{"version": 1, "schema": type_adapter(handler.state_type).json_schema()}]
    spec = {field: value for field, value in spec.items() if value} | stated
    try:
        TaskTypeSpec.model_validate(spec, by_name=False)
    except ValidationError as error:
        raise HandlerError(f"{reference}: {format_validation_error(error, 'spec')}") from None
    name = declared.name or re.sub("[^a-z0-9]+", "-", reference.partition(":")[2].lower()).strip("-")
    return {"apiVersion": API_VERSION, "kind": "TaskType", "metadata": {"name": name}, "spec": spec}
