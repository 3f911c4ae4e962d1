"""Sparsity penalties and the weights that turn them into least-squares terms."""
