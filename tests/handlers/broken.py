"""A handler module that cannot be imported."""

raise ImportError("the database driver is missing")
