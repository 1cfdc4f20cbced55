"""Keeps the cache of Tasks and TaskTypes up to date."""
