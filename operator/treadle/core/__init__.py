"""Makes all of Treadle's decisions, as pure functions of plain values.

Nothing in this package does I/O or reads a clock. Callers pass in the current time as `now`.
"""
