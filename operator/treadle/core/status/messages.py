"""Small pieces of the messages that people read in a status."""

from datetime import datetime


def as_sentence(text: str) -> str:
    """Somebody else's words, ended so that ours can follow."""
    text = text.rstrip()
    return text if text.endswith((".", "!", "?", "…")) else f"{text}."


def format_time(time: datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ")
