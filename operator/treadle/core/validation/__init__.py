"""Validates manifests, for the admission webhook and for `treadle validate`."""
