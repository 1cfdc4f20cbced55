"""The admission webhook and the health probes."""
