"""`make bench`: Treadle beside plain Jobs and the floor, in one run. docs/reference/performance.md has the method."""
