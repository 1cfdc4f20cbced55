"""Turns an interval, a cron expression or an RRULE into slots: the times at which a Task is due."""
