"""Derives metrics, webhook events and a TaskType's status from Tasks."""
