# The simulated rack, with four qubits on one line and a wideband amplifier. For
# config/multiplexed.yaml; see docs/multiplexing.md.
instruments:
  readout:
    type: pdhqubit_drivers.SGS100A
    address: TCPIP0::readout.fridge::INSTR
    init:
      visalib: "@pdhqubit_twins"
    parameters:
      reference_frequency: {initial_value: 10.0e+6}
      reference_source: {initial_value: external}

  drive:
    type: pdhqubit_drivers.SGS100A
    address: TCPIP0::drive.fridge::INSTR
    init:
      visalib: "@pdhqubit_twins"
    parameters:
      reference_frequency: {initial_value: 10.0e+6}
      reference_source: {initial_value: external}

  lo:  # any QCoDeS generator will do
    type: pdhqubit_drivers.SGS100A
    address: TCPIP0::lo.fridge::INSTR
    init:
      visalib: "@pdhqubit_twins"
    parameters:
      reference_frequency: {initial_value: 10.0e+6}
      reference_source: {initial_value: external}
      iq_enabled: {initial_value: false}
      pulse_gating: {initial_value: false}

  awg:
    type: pdhqubit_drivers.HDAWG
    init:
      serial: dev8000
      connection: "pdhqubit_twins:HDAWGTwin"
    parameters:
      reference_source: {initial_value: external}

  digitizer:
    type: pdhqubit_drivers.SA220P
    address: PXI0::0::0::INSTR
    init:
      library: "pdhqubit_twins:AqMD3Twin"
    parameters:
      reference_source: {initial_value: external}

  rig:
    type: pdhqubit.rig.Rig
    init:
      # Roles
      readout: readout
      drive: drive
      lo: lo
      awg: awg
      digitizer: digitizer
      clock: fridge
      jpa: fridge.jpa_enabled
      # Cabling. Markers 1 and 3 gate the generators, and marker 4 triggers the digitizer.
      drive_core: 0  # outputs 1 and 2
      readout_core: 1  # outputs 3 and 4
      digitizer_channels: [1, 2]  # the mixer's I and Q; [2, 1] if swapped, [1] for one channel
      gate_lead: 100 ns  # a generator's gate opens this long before its pulse
      # Lines
      intermediate_frequency: 50 MHz  # carrier less LO, for one qubit; for several it is planned
      sample_rate: 250 MS/s
      digitizer_range: 2.5 V
      lo_power: 13 dBm
      readout_attenuation: 20 dB  # from the generator to the fridge's input
      drive_attenuation: 20 dB
      output_gain: 23 dB  # from the fridge's input to the digitizer, at its largest
      # Safety limits. A sweep that would pass one is refused before anything is switched on.
      max_fridge_power: -5 dBm
      max_iq_amplitude: 0.45 V
      max_digitizer_input: 2.8 V

  fridge:  # the physical truth, and the clock
    type: pdhqubit_twins.Fridge
    init:
      qubits:  # where each differs from the paper's
        q1: {}
        q2:
          frequency: 6.085 GHz
          t1: 26 us
          resonator_frequency: 6.7291 GHz
          linewidth: 640 kHz
          dispersive_shift: -1.25 MHz
        q3:
          frequency: 5.862 GHz
          t1: 24 us
          resonator_frequency: 6.8183 GHz
          linewidth: 560 kHz
          dispersive_shift: -1.1 MHz
        q4:
          frequency: 5.741 GHz
          t1: 30 us
          resonator_frequency: 6.8574 GHz
          linewidth: 610 kHz
          dispersive_shift: -1.05 MHz
    parameters:  # a travelling-wave amplifier in place of the JPA
      jpa_bandwidth: {initial_value: 4.0e+9}
      jpa_tilt: {initial_value: 1.0e-9}
