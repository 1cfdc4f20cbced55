"""Predicts, without a cluster, whether the API server and the admission webhook would accept manifests."""
