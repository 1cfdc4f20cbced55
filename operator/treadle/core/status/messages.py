"""Formats the parts of status and Event messages."""

from datetime import datetime


def as_sentence(text: str) -> str:
    """Adds a full stop unless the text already ends a sentence, so that another sentence can follow it."""
    text = text.rstrip()
    return text if text.endswith((".", "!", "?", "…")) else f"{text}."


def format_time(time: datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ")
