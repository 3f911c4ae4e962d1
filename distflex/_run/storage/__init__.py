"""What a run writes: checkpoints, results, and the directory that holds them."""
