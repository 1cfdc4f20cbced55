"""Heartbeats and queue ownership, both of which are stored in Leases."""
