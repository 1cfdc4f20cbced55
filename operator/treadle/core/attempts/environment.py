"""A Task's params as environment variables."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from treadle.api.limits import as_env_value


def params_as_env(params: Mapping[str, Any]) -> dict[str, str]:
    """`TREADLE_PARAM_<NAME>` for each short scalar. Params whose names would collide get none."""
    variables = [
        ("TREADLE_PARAM_" + re.sub("[^A-Za-z0-9]", "_", key).upper(), text)
        for key, value in params.items()
        if len(key) <= 128 and (text := as_env_value(value)) is not None
    ]
    uses = Counter(name for name, _ in variables)
    return {name: text for name, text in variables if uses[name] == 1}
