"""Checks that the working tree still has every public interface of the last release."""
