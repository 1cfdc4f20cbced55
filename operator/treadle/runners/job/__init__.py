"""The Job runner, which runs each attempt in a Kubernetes Job of its own."""
