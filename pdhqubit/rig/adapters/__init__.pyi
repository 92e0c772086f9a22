from ._alazar import ATS9360Adapter as ATS9360Adapter
from ._any_generator import AnyGeneratorAdapter as AnyGeneratorAdapter
from ._choice import adapter_for as adapter_for
from ._errors import translated_errors as translated_errors
from ._hdawg import HDAWGAdapter as HDAWGAdapter
from ._qcodes_sgs100a import QcodesSGS100AAdapter as QcodesSGS100AAdapter
from ._sa220p import SA220PAdapter as SA220PAdapter
from ._sgs100a import SGS100AAdapter as SGS100AAdapter
