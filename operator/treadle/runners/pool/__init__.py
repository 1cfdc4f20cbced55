"""The Pool runner. The owner of a queue sends attempts to long-lived worker pods over open connections."""
