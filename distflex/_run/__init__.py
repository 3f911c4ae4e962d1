"""One run from start to end: signals, the time limit, checkpoints and the memory forecast."""
