"""Pound-Drever-Hall readout of superconducting qubits."""
