# The simulated rack with a square-law detector before the amplifiers, so with no LO and no JPA.
# No such cryogenic detector exists yet: its results are a projection. See docs/square-law.md.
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
      lo: null
      awg: awg
      digitizer: digitizer
      clock: fridge
      jpa: null
      # Cabling. Markers 1 and 3 gate the generators, and marker 4 triggers the digitizer.
      detection: square_law
      drive_core: 0  # outputs 1 and 2
      readout_core: 1  # outputs 3 and 4
      digitizer_channels: [1]  # the detector's output
      gate_lead: 100 ns  # a generator's gate opens this long before its pulse
      # Lines
      sample_rate: 250 MS/s
      digitizer_range: 2.5 V
      readout_attenuation: 20 dB  # from the generator to the fridge's input
      drive_attenuation: 20 dB
      output_gain: 12 dB  # from the fridge's input to the digitizer. It grows with the signal,
      output_gain_power: -30 dBm  # and has that value at this power
      # Safety limits. A sweep that would pass one is refused before anything is switched on.
      max_fridge_power: -5 dBm
      max_iq_amplitude: 0.45 V
      max_digitizer_input: 2.8 V

  fridge:  # the physical truth, and the clock
    type: pdhqubit_twins.Fridge
    init:
      detection: square_law
