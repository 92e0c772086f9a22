"""Pulses to waveforms to instruments to complex tones, within the safety limits."""
