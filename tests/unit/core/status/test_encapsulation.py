"""Checks that only `core.status` changes the fields of a Task's status."""

import ast
from pathlib import Path

import pytest

import treadle
from treadle.api import attempt, task, task_status, task_type, workflow, workflow_status
from treadle.api.base import ApiModel
from treadle.api.task_status import TaskStatus

SOURCE_ROOT = Path(treadle.__file__).parent
OTHER_MODELS = {
    value
    for module in (attempt, task, task_status, task_type, workflow, workflow_status)
    for value in vars(module).values()
    if isinstance(value, type) and issubclass(value, ApiModel) and value is not TaskStatus
}


def parse_model_copy(call):
    """Returns the copied expression and the changed fields of a `copy_with` or `model_copy` call."""
    match call:
        case ast.Call(func=ast.Name(id="copy_with"), args=[model]):
            return model, {keyword.arg for keyword in call.keywords}
        case ast.Call(
            func=ast.Attribute(value=model, attr="model_copy"),
            keywords=[ast.keyword(value=ast.Dict(keys=keys))],
        ):
            return model, {key.value for key in keys if isinstance(key, ast.Constant)}
    return None, set()


def find_status_copies(source):
    """Returns the numbers of the lines that copy a TaskStatus.

    The source has no type information, so a copy counts if all its fields belong to TaskStatus, and either
    no other model has them all or the name of the copied value ends in "status".
    """
    lines = []
    for node in ast.walk(ast.parse(source)):
        model, fields = parse_model_copy(node)
        if fields and fields <= TaskStatus.model_fields.keys():
            fits_other_model = any(fields <= other.model_fields.keys() for other in OTHER_MODELS)
            if not fits_other_model or ast.unparse(model).endswith("status"):
                lines.append(node.lineno)
    return lines


def test_no_module_outside_core_status_copies_a_task_status():
    copies = [
        f"{path.relative_to(SOURCE_ROOT)}:{line}"
        for path in sorted(SOURCE_ROOT.rglob("*.py"))
        if path.parent != SOURCE_ROOT / "core" / "status"
        for line in find_status_copies(path.read_text())
    ]
    assert copies == [], "Use a transition from treadle.core.status, or add one there."


@pytest.mark.parametrize(
    ("source", "is_status_copy"),
    [
        ("copy_with(stored, pending_triggers=None)", True),
        ("copy_with(task.status, error=None)", True),
        ("stored.model_copy(update={'revoked': None})", True),
        ("copy_with(run, result=1, error=None)", False),
        ("copy_with(status, recent_starts=())", False),
    ],
)
def test_the_check_tells_a_task_status_from_other_models(source, is_status_copy):
    assert bool(find_status_copies(source)) == is_status_copy
