"""Provides a heap of timers, and an estimate of the API server's clock."""
