"""`working-set`: the exact minimiser of a convex sparse problem, with a duality gap."""
