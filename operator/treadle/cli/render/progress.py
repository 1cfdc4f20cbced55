"""Shows a progress bar while a command waits. It appears only on a terminal, and is erased afterwards."""

import sys
from typing import Self

from treadle.api.task import Task
from treadle.cli.render.terminal import to_single_line


class ProgressBar:
    """Shows how many Tasks have finished or, if there is only one Task, that Task's own progress."""

    def __init__(self, task_count: int, *, enabled: bool) -> None:
        self._task_count = task_count
        self._done = self._failed = 0
        self._display = None
        if enabled and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
            from rich.table import Column

            rest_of_line = Column(no_wrap=True, overflow="ellipsis", ratio=1)
            self._display = Progress(
                BarColumn(bar_width=24),
                TimeElapsedColumn(),
                TextColumn("{task.description}", markup=False, table_column=rest_of_line),
                console=Console(stderr=True),
                transient=True,
                expand=True,
                redirect_stdout=False,
            )
            self._row = self._display.add_task("", total=None)
            self._show_counts()

    def __enter__(self) -> Self:
        if self._display:
            self._display.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._display:
            self._display.stop()

    def count_finished_task(self, *, succeeded: bool) -> None:
        self._done += 1
        self._failed += not succeeded
        self._show_counts()

    def show_task_progress(self, task: Task) -> None:
        if self._display is None or self._task_count > 1:
            return
        status = task.status
        progress = status.progress if status.claim else None
        message = (progress and progress.message) or status.message
        self._display.update(self._row, description=to_single_line(f"{status.phase}: {message}"))
        if status.claim and (items := status.items):
            self._display.update(self._row, total=items.total, completed=items.succeeded + items.failed)
        elif progress and progress.total:
            self._display.update(self._row, total=progress.total, completed=progress.done or 0)

    def _show_counts(self) -> None:
        if self._display and self._task_count > 1:
            failures = f", {self._failed} failed" if self._failed else ""
            text = f"{self._done} of {self._task_count} done{failures}"
            self._display.update(self._row, total=self._task_count, completed=self._done, description=text)
