"""Converts Jobs and CronJobs to TaskTypes and Tasks, for `treadle import`."""
