"""Layouts, bases, reductions and collective failure: the only package that calls MPI."""
