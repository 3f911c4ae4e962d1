"""What a run found: its fields, totals and summary, on the screen, in files and in a figure."""
