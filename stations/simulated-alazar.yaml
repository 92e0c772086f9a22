# The simulated rack, with an AlazarTech ATS9360 as its digitizer. See docs/alazar.md.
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

  digitizer:  # at a fridge, the type is qcodes.instrument_drivers.AlazarTech.AlazarTechATS9360
    type: pdhqubit_twins.ATS9360Twin
    parameters:
      clock_source: {initial_value: EXTERNAL_CLOCK_10MHz_REF}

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
      intermediate_frequency: 50 MHz  # carrier less LO; negative for an LO above the carrier
      sample_rate: 500 MS/s  # 300 to 1800 MS/s on the 10 MHz reference
      digitizer_range: 0.8 V  # ±0.4 V, the card's only range
      lo_power: 13 dBm
      readout_attenuation: 20 dB  # from the generator to the fridge's input
      drive_attenuation: 20 dB
      output_gain: 13 dB  # from the fridge's input to the digitizer, at its largest
      # Safety limits. A sweep that would pass one is refused before anything is switched on.
      max_fridge_power: -5 dBm
      max_iq_amplitude: 0.45 V
      max_digitizer_input: 2.8 V

  fridge:  # the physical truth, and the clock
    type: pdhqubit_twins.Fridge
    parameters:
      output_gain: {initial_value: 71}  # 10 dB less than the SA220P gets, to fit the range
