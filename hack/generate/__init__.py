"""Generates the CRDs, schemas, kustomize base, Grafana dashboard and reference pages. Run `make generate`."""
