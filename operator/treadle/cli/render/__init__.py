"""Formats what the commands print: tables, descriptions, graphs, logs and progress."""
