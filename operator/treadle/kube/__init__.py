"""Everything that talks to the Kubernetes API server: requests, watches, caches, Leases and Events."""
