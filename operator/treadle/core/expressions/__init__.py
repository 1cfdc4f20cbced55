"""CEL expressions, and the limits on the work that they may do."""
