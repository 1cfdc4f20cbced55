"""Evaluates CEL expressions, and limits the work that they may do."""
