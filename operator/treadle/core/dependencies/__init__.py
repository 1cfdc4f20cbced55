"""Tracks dependencies between Tasks: `dependsOn`, selectors, batches and cycles."""
