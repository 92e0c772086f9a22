# The rack. Put in your addresses, and measure your lines before you trust the limits.
instruments:
  readout:
    type: pdhqubit_drivers.SGS100A
    address: TCPIP0::192.0.2.11::INSTR
    init:
      visalib: null  # the installed VISA, or else pyvisa-py
    parameters:
      reference_frequency: {initial_value: 10.0e+6}
      reference_source: {initial_value: external}

  drive:
    type: pdhqubit_drivers.SGS100A
    address: TCPIP0::192.0.2.12::INSTR
    init:
      visalib: null  # the installed VISA, or else pyvisa-py
    parameters:
      reference_frequency: {initial_value: 10.0e+6}
      reference_source: {initial_value: external}

  lo:  # any QCoDeS generator will do
    type: pdhqubit_drivers.SGS100A
    address: TCPIP0::192.0.2.13::INSTR
    init:
      visalib: null  # the installed VISA, or else pyvisa-py
    parameters:
      reference_frequency: {initial_value: 10.0e+6}
      reference_source: {initial_value: external}
      iq_enabled: {initial_value: false}
      pulse_gating: {initial_value: false}

  awg:
    type: pdhqubit_drivers.HDAWG
    init:
      serial: dev8000
      host: localhost  # of the LabOne data server
    parameters:
      reference_source: {initial_value: external}

  digitizer:
    type: pdhqubit_drivers.SA220P
    address: PXI0::0::0::INSTR
    init:
      library: null  # AqMD3 in its usual place, or give its path
    parameters:
      reference_source: {initial_value: external}

  rig:
    type: pdhqubit.rig.Rig
    init:
      # Roles. Each may be a channel, such as synth.ch2.
      readout: readout
      drive: drive
      lo: lo
      awg: awg
      digitizer: digitizer
      clock: null  # the computer's
      jpa: null  # switched by hand; or the parameter that does it, such as pump.output
      # Cabling. Markers 1 and 3 gate the generators, and marker 4 triggers the digitizer.
      drive_core: 0  # outputs 1 and 2
      readout_core: 1  # outputs 3 and 4
      digitizer_channels: [1, 2]  # the mixer's I and Q; [2, 1] if swapped, [1] for one channel
      gate_lead: 100 ns  # a generator's gate opens this long before its pulse
      # Lines
      intermediate_frequency: 50 MHz  # carrier less LO; negative for an LO above the carrier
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
