"""A job's keys, values and defaults. Nothing here reads data."""
