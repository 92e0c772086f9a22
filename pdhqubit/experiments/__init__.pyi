from ._shared._pulses import Probe as Probe
from ._shared._pulses import readout_shot as readout_shot
from ._shared._pulses import request as request
from ._shared._pulses import rotation as rotation
from ._shared._pulses import three_tones as three_tones
from ._sideband_gain._detectors_plot import compare_detectors as compare_detectors
