"""A deterministic simulation that runs the production controller under injected faults.

Start with `scenario.py`, which runs one seed, and `guarantees.py`, which says what must hold.
"""
