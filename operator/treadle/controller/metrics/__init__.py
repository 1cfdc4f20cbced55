"""The Prometheus metrics of an operator replica."""
