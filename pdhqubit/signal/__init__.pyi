from ._compilation import compile_kernels as compile_kernels
from ._demodulate import demodulate as demodulate
from ._matched import matched_weights as matched_weights
from ._pdh import TONES as TONES
from ._pdh import pdh_signal as pdh_signal
from ._pdh import scissors_phase as scissors_phase
from ._tones import check_tones as check_tones
from ._tones import oscillations as oscillations
