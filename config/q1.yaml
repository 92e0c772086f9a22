# The paper's qubit. Numbers are SI, with or without a unit; powers are per tone, in dBm at the
# fridge's input. `pdhqubit run tune-up --write-config FILE` measures the values for your sample.
sample: q1 chip

qubits:
  q1:
    frequency: 5.968 GHz
    t1: 21 us
    pi_power: -20 dBm  # at the peak of a sin-squared pulse
    pi_duration: 100 ns
    resonator_frequency: 6.7725 GHz  # with the qubit in g
    linewidth: 594 kHz
    dispersive_shift: -1.189 MHz  # e's resonance less g's
    carrier_frequency: null  # midway between the two resonances
    # tune-up adds the readout's powers and modulation. Until then each experiment has its own.

readout:
  duration: 2 us
  window_start: 400 ns  # after the pulse arrives
  window_length: 1.6 us
  time_of_flight: 300 ns
  shot_period: 200 us

mixers:
  leakage_i: 0 %
  leakage_q: 0 %
  up_gain_imbalance: 0 dB
  up_quadrature_error: 0 deg
  down_image_ratio: 0
  down_image_phase: 0 deg
  mirrored: false

precompensation: []

# `--set NAME=VALUE` overrides any of these for one run. The docs list the other settings. A power
# or a modulation frequency given here takes the place of the one that tune-up found.
experiments:
  single-shot:
    shots: 5000  # of each state
  drift:
    duration: 2 h
    interval: 1 min
    shots: 1000
  timing-sweep:
    awg_delay_max: 32 ns
    digitizer_delay_max: 224 ns
