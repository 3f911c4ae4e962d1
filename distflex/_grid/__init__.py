"""The one place that matches positions, dates and units."""
