"""Tracks the items of a `forEach` as ranges, and the chunks in which workers run them."""
