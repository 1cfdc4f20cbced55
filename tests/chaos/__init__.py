"""The chaos test: runs a mixed workload under faults, and checks the log that the handlers write."""
