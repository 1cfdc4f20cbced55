"""The decorators for handlers and middleware, and the code that loads and inspects a handler."""

import importlib
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar, get_args, get_origin

from treadle.sdk.context import Context
from treadle.sdk.outcomes import format_exception

Middleware = Callable[[Context[Any, Any]], AbstractContextManager[Any] | AbstractAsyncContextManager[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])
AnyMiddleware = TypeVar("AnyMiddleware", bound=Middleware)

_OPTIONS_ATTRIBUTE = "__treadle__"
_global_middleware: list[Middleware] = []


class HandlerError(Exception):
    """A handler cannot be found or imported, or does not have a valid signature."""


@dataclass(frozen=True)
class HandlerOptions:
    """The arguments that were passed to `@treadle.handler()`."""

    name: str | None = None
    middleware: Sequence[Middleware] = ()
    spec: Mapping[str, Any] = field(default_factory=dict)


def handler(
    name: str | None = None, *, middleware: Sequence[Middleware] = (), **spec: Any
) -> Callable[[Function], Function]:
    """Returns a decorator that attaches options to a handler. Handlers also work without it.

    For example, `@treadle.handler("resize", cost="Large", max_attempts=5)`.

    `name` is the name of the TaskType that `treadle manifest` generates, and defaults to the function's
    name with hyphens for underscores. `middleware` wraps only this handler, inside any middleware from
    `treadle.use`, and its first entry is the outermost. Any other keyword argument sets a field in the
    spec of the generated TaskType.
    """
    if callable(name):
        raise TypeError("treadle.handler must be called with parentheses, as @treadle.handler()")

    def decorate(function: Function) -> Function:
        setattr(function, _OPTIONS_ATTRIBUTE, HandlerOptions(name, middleware, spec))
        return function

    return decorate


def use(middleware: AnyMiddleware) -> AnyMiddleware:
    """Registers middleware for every handler in this process. Can be used as a decorator.

    Middleware is a function that takes the context and returns a context manager, inside which the handler
    runs. It can replace `ctx.params` before the handler runs, and `ctx.result` afterwards. An async
    context manager works only with async handlers. The middleware that is registered first is the
    outermost.
    """
    _global_middleware.append(middleware)
    return middleware


@dataclass(frozen=True)
class Handler:
    """A handler function, with its options and the models in its `Context[Params, State]` annotation."""

    function: Callable[[Context[Any, Any]], Any]
    options: HandlerOptions | None
    params_type: Any = None
    state_type: Any = None

    @classmethod
    def from_function(cls, function: Any) -> Self:
        """Inspects a function. Raises HandlerError if it cannot be called with one argument."""
        try:
            signature = inspect.signature(function)
            signature.bind(None)
        except (TypeError, ValueError):
            message = f"{function!r} must be a function that takes one argument, the context"
            raise HandlerError(message) from None
        annotation = _evaluate_annotation(next(iter(signature.parameters.values())).annotation, function)
        type_arguments = get_args(annotation) if get_origin(annotation) is Context else ()
        # Plain dicts need no validation, which spares the worker the memory that pydantic uses.
        types = (None if model in (Any, dict, dict[str, Any]) else model for model in type_arguments)
        return cls(function, getattr(function, _OPTIONS_ATTRIBUTE, None), *types)

    @classmethod
    def load(cls, name: str) -> Self:
        """Imports the handler named `module:function`. Raises HandlerError if that fails."""
        module, _, path = name.partition(":")
        if not (module and path):
            raise HandlerError(f"{name!r} must name a handler as module:function")
        target: Any = import_handler_module(module)
        for attribute in path.split("."):
            if not hasattr(target, attribute):
                raise HandlerError(f"Module {module} has no attribute {path}")
            target = getattr(target, attribute)
        return cls.from_function(target)

    @property
    def is_async(self) -> bool:
        candidates = (self.function, inspect.unwrap(self.function), type(self.function).__call__)
        return any(map(inspect.iscoroutinefunction, candidates))

    @property
    def middleware(self) -> list[Middleware]:
        """All the middleware that applies to this handler, outermost first."""
        return [*_global_middleware, *(self.options.middleware if self.options else ())]


def looks_like_handler(function: Callable[..., Any]) -> bool:
    """Returns whether a function appears to be a handler, for `treadle manifest`.

    Middleware has the same signature as a handler, but is recognised because it is a generator.
    """
    if hasattr(function, _OPTIONS_ATTRIBUTE):
        return True
    parameters, unwrapped = list(inspect.signature(function).parameters.values()), inspect.unwrap(function)
    if function.__name__.startswith("_") or len(parameters) != 1 or function in _global_middleware:
        return False
    is_generator = inspect.isgeneratorfunction(unwrapped) or inspect.isasyncgenfunction(unwrapped)
    return not is_generator and (parameters[0].name == "ctx" or "Context" in str(parameters[0].annotation))


def import_handler_module(name: str) -> Any:
    """Imports a user's module, and turns any failure into a HandlerError."""
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        raise HandlerError(f"Cannot import {name}: {format_exception(error)}") from error


def _evaluate_annotation(annotation: Any, function: Any) -> Any:
    """Evaluates a string annotation in the module of `function`.

    `typing.get_type_hints` would evaluate every annotation of the function, and the others may use names
    that are imported only for type checkers.
    """
    if not isinstance(annotation, str):
        return annotation
    module = sys.modules.get(getattr(inspect.unwrap(function), "__module__", ""))
    try:
        return eval(annotation, vars(module) if module else {})
    except NameError as error:
        if "[" not in annotation:
            return None
        raise HandlerError(f"The types in {annotation} must be importable at run time: {error}") from None
