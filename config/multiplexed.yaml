# Four qubits on one line, for stations/simulated-multiplexed.yaml. `single-shot` reads them all
# with one pulse, and `--set qubit=q2` makes any experiment work on that one alone.
sample: four-qubit chip

qubits:
  q1:
    frequency: 5.968 GHz
    t1: 21 us
    pi_power: -15.56 dBm
    pi_duration: 60 ns  # short, since the qubits are driven in turn and the first one waits
    resonator_frequency: 6.7725 GHz
    linewidth: 594 kHz
    dispersive_shift: -1.189 MHz
    modulation_frequency: 14 MHz  # unequal, to keep third-order products off the tones
  q2:
    frequency: 6.085 GHz
    t1: 26 us
    pi_power: -15.56 dBm
    pi_duration: 60 ns
    resonator_frequency: 6.7291 GHz
    linewidth: 640 kHz
    dispersive_shift: -1.25 MHz
    modulation_frequency: 18 MHz
  q3:
    frequency: 5.862 GHz
    t1: 24 us
    pi_power: -15.56 dBm
    pi_duration: 60 ns
    resonator_frequency: 6.8183 GHz
    linewidth: 560 kHz
    dispersive_shift: -1.1 MHz
    modulation_frequency: 11 MHz
  q4:
    frequency: 5.741 GHz
    t1: 30 us
    pi_power: -15.56 dBm
    pi_duration: 60 ns
    resonator_frequency: 6.8574 GHz
    linewidth: 610 kHz
    dispersive_shift: -1.05 MHz
    modulation_frequency: 20.5 MHz

readout:
  duration: 2 us
  window_start: 400 ns  # after the pulse arrives
  window_length: 1.6 us
  time_of_flight: 300 ns
  shot_period: 200 us

experiments:
  single-shot:
    shots: 20000  # of each state, for each qubit
