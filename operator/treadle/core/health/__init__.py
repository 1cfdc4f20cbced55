"""Builds the report that `treadle health` prints. Start reading at `report.build_health_report`."""
