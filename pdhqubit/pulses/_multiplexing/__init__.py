"""Several qubits on one line: which tones read them, and how they are driven."""
