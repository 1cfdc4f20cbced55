"""Dependencies between Tasks: `dependsOn`, selectors, batches and cycles."""
