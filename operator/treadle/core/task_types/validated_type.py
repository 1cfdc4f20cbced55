"""Validates a TaskType and compiles its schemas, once for all its Tasks."""

from dataclasses import dataclass
from typing import Self

from treadle.api.settings import Settings
from treadle.api.task_type import TaskType
from treadle.core.task_types.json_schemas import SchemaValidator
from treadle.core.task_types.keys import QueueKey, TaskTypeKey
from treadle.core.task_types.state_migration import StateMigrator

_NO_STATE_SCHEMAS = StateMigrator(())


@dataclass(frozen=True, slots=True)
class ValidatedTaskType:
    """A TaskType with its queue resolved and its schemas compiled, once for all its Tasks."""

    source: TaskType
    queue: QueueKey
    schema: SchemaValidator | None = None
    migrator: StateMigrator = _NO_STATE_SCHEMAS
    error: str | None = None
    """Why the TaskType is invalid, or None if it is valid."""

    @classmethod
    def from_source(cls, source: TaskType, settings: Settings) -> Self:
        spec = source.spec
        queue = QueueKey(source.metadata.namespace, spec.queue or settings.defaults.queue)
        try:
            params_schema = spec.params_schema
            schema = None if params_schema is None else SchemaValidator(params_schema, "spec.paramsSchema")
            return cls(source, queue, schema, StateMigrator(spec.state_schemas or ()), source.fault)
        except ValueError as error:
            return cls(source, queue, error=str(error))

    @property
    def key(self) -> TaskTypeKey:
        return TaskTypeKey(self.source.metadata.namespace, self.source.metadata.name)
