# What one might know of the simulated chip before it is measured: every number is off. The tutorial
# gives this file to tune-up. For a new sample of your own, start from a copy.
sample: new chip

qubits:
  q1:
    frequency: 5.8 GHz
    t1: 40 us
    pi_power: -25 dBm  # at the peak of a sin-squared pulse
    pi_duration: 100 ns
    resonator_frequency: 6.83 GHz  # with the qubit in g
    linewidth: 900 kHz
    dispersive_shift: -800 kHz  # f_r(e) - f_r(g)
