"""What the data leave uncertain: variances, maps and the likelihood."""
