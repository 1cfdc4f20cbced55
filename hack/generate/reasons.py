"""Builds the reference page of reasons from the docstrings of the `Reason` enum."""

import ast
import inspect
from collections.abc import Iterator
from itertools import pairwise

from treadle.api.reasons import Reason

_INTRODUCTION = """\
<!-- Made by `make generate` from operator/treadle/api/reasons.py. Do not edit. -->

# Reasons

A Task's `status.reason` says in one word why the Task is in its phase, and `status.message` says more.

```console
$ kubectl get ttask report -o jsonpath='{.status.phase} {.status.reason}'
Blocked TaskTypeNotFound
```

The second column of the table gives the Task's phase, or one of these:

- **TaskType**: the reason appears in a TaskType's `Ready` condition or its `status.waiting`.
- **Event**: the reason appears in a Kubernetes Event about the Task.
- **Cannot start**: the attempt's pod or process cannot start. The Task is `Running` while Treadle waits for
  the pod, `Scheduled` between tries, and `Blocked` if its pool has no working worker. No attempt is used.
  Treadle also passes on Kubernetes' own reasons here, such as `FailedCreate`, `FailedMount` and
  `CreateContainerConfigError`.

To start from a symptom instead, see [Troubleshooting](../troubleshooting.md).

| Reason | Where it appears | What it means |
| --- | --- | --- |
"""


def page() -> str:
    return _INTRODUCTION + "".join(_rows())


def _rows() -> Iterator[str]:
    # Python discards the docstrings of enum members, so they are read from the source.
    statements = ast.parse(inspect.getsource(Reason)).body[0].body
    docstrings = {
        member.value.value: following.value.value
        for member, following in pairwise(statements)
        if isinstance(member, ast.Assign) and isinstance(following, ast.Expr)
    }
    for reason in Reason:
        where, _, meaning = " ".join(docstrings.get(reason, "").split()).partition(": ")
        if not meaning:
            raise SystemExit(f'Give Reason.{reason.name} a docstring such as "Blocked: What it means."')
        yield f"| `{reason}` | {where} | {meaning} |\n"
