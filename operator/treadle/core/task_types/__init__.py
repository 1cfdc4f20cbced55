"""Validates a TaskType once, and combines its settings with those of a Task."""
