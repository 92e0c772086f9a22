from ._awg import AWGTests as AWGTests
from ._digitizer import DigitizerTests as DigitizerTests
from ._generator import GeneratorTests as GeneratorTests
