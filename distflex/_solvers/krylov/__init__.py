"""The published flexible hybrid Krylov methods."""
