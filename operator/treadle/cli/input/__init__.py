"""Reads what the user gives a command: options, values and files."""
