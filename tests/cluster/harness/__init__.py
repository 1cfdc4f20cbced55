"""Helpers for the cluster tests: an API client, test namespaces, local replicas and fault injection."""
