"""Decides which pending Tasks start next, which replica owns a queue, and how large a pool is."""
