"""Cells, periods, regridding, units and gases. Nothing here knows a job's keys."""
