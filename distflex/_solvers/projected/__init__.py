"""The small dense problem and the rules that pick its parameter: NumPy only, no MPI."""
