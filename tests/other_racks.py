"""Stations with other drivers than ours, and a front panel for the twins."""

import contextlib

from qcodes import validators
from qcodes.instrument import Instrument, InstrumentChannel

from lab import STATION, edited
from pdhqubit_twins import serve_generator
from pdhqubit_twins._generator import find_generator

_ORDER = ("readout", "drive", "lo", "awg")


def entry(role):
    """One generator's part of the simulated station."""
    text = STATION.read_text(encoding="utf-8")
    following = _ORDER[_ORDER.index(role) + 1]
    return text[text.index(f"\n  {role}:") : text.index(f"\n  {following}:")]


def panel(role, message):
    """Talk to a generator's twin behind its driver's back."""
    return find_generator(role, "fridge").respond(message)


@contextlib.contextmanager
def with_qcodes_generators(folder, roles=("readout", "drive", "lo")):
    """A station file with QCoDeS's own SGS100A driver in these roles."""
    with contextlib.ExitStack() as servers:
        replacements = [
            (
                entry(role),
                f"\n  {role}:\n"
                "    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A\n"
                f"    address: {servers.enter_context(serve_generator(role))}\n"
                "    init: {visalib: '@py', timeout: 0.5}\n"
                "    parameters: {ref_osc_source: {initial_value: EXT}}\n",
            )
            for role in roles
        ]
        yield edited(STATION, folder / "qcodes.yaml", *replacements)


class Synth(Instrument):
    """Two channels with the names of a Holzworth's driver. The second is cabled to the mixer."""

    def __init__(self, name):
        super().__init__(name)
        panel("lo", "ROSC:SOUR EXT")
        spare, cabled = (self.add_submodule(n, InstrumentChannel(self, n)) for n in ("ch1", "ch2"))
        for key, header, parse, vals in (
            ("frequency", "FREQ", float, validators.Numbers(1e6, 12e9)),
            ("power", "POW", float, validators.Numbers(-20, 20)),
            ("state", "OUTP", {"1": "ON", "0": "OFF"}.get, validators.Enum("ON", "OFF")),
        ):
            spare.add_parameter(key, set_cmd=None, vals=vals)
            cabled.add_parameter(
                key,
                get_cmd=lambda header=header: panel("lo", f"{header}?"),
                set_cmd=lambda value, header=header: panel("lo", f"{header} {value}"),
                get_parser=parse,
                vals=vals,
            )

    def get_idn(self):
        return {"vendor": "Test", "model": "Synth", "serial": "1", "firmware": None}


def with_synth(folder):
    """A station file whose LO is `synth.ch2`."""
    synth = (entry("lo"), "\n  synth:\n    type: other_racks.Synth\n")
    return edited(STATION, folder / "synth.yaml", synth, ("lo: lo", "lo: synth.ch2"))
