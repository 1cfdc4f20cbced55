"""The lifecycle of one Task. Start reading at `lifecycle.decide`."""
