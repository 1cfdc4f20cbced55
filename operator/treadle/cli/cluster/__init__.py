"""Talks to the cluster on behalf of the commands: connects, selects Tasks, reads and waits."""
