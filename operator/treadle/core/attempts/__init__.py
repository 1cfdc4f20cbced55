"""What a runner reports about an attempt, what its result means, and when to retry it."""
