"""Checks that everything the last release offered to programs is still there."""
