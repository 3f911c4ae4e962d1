"""The comparisons that scripts/papers runs: one module for each paper."""
