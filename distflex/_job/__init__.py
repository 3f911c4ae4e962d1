"""From a job, in a file or a call, to a problem, a run and its results."""
