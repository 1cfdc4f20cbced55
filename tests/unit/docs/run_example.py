"""Imports an example module from the current directory, and calls the tests and handlers that it defines."""

import importlib
import inspect
import sys
from pathlib import Path

from treadle import testing

# These cover the params of every handler in the documentation.
SAMPLE_PARAMS = {"number": 17, "text": "one two three"}


def run_example(module_name):
    sys.path.insert(0, str(Path.cwd()))
    module = importlib.import_module(module_name)
    for name, function in inspect.getmembers(module, inspect.isfunction):
        is_middleware = inspect.isgeneratorfunction(inspect.unwrap(function))
        if name.startswith("test_"):
            function()
        elif list(inspect.signature(function).parameters) == ["ctx"] and not is_middleware:
            outcome = testing.run(function, params=SAMPLE_PARAMS)
            assert outcome.succeeded, f"{name} failed: {outcome.error}"


if __name__ == "__main__":
    run_example(sys.argv[1])
