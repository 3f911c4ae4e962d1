"""From a job and its files to a whitened problem."""
