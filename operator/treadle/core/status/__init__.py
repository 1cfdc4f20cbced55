"""The transitions of a Task's status. No other package changes a status field directly."""
