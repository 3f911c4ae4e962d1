"""Locally optimal CIR: its iteration, the pace of its λ, and its smooth part."""
