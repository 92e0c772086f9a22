"""One wave output of the HDAWG, with the marker connector beside it."""

from typing import Any

from qcodes import validators
from qcodes.instrument import InstrumentBase, InstrumentChannel
from qcodes.parameters import Parameter

from pdhqubit_drivers._errors import InstrumentError
from pdhqubit_drivers._hdawg_link import Link

RANGES = (0.2, 0.4, 0.6, 0.8, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0)
SETTLING_TIMEOUT = 10.0  # s; relays switch when an output or its range does
MAX_DELAY = 26e-9  # s
VOLT_TOLERANCE = 2e-3  # above the rounding of range and offset, far below a step of the range


def _marker_sources(index: int) -> dict[str, int]:
    # The device numbers the markers by a core's first and second output.
    own, partner = (6, 4) if index % 2 else (4, 6)
    return {
        "marker": own,
        "second_marker": own + 1,
        "partner_marker": partner,
        "partner_second_marker": partner + 1,
        **{f"sequencer_trigger_{n + 1}": n for n in range(4)},
        **{f"trigger_input_{n + 1}": 8 + n for n in range(8)},
        "high": 17,
        "low": 18,
    }


class HDAWGOutput(InstrumentChannel):
    """Output `index`, from 0; the front panel counts from 1."""

    def __init__(self, parent: InstrumentBase, name: str, link: Link, index: int) -> None:
        super().__init__(parent, name)
        self._link = link
        self._node = f"sigouts/{index}"
        sources = _marker_sources(index)
        source_names = {code: source for source, code in sources.items()}
        source_node = f"triggers/out/{index}/source"

        self.on: Parameter = self.add_parameter(
            "on",
            label=f"Output {index + 1} on",
            get_cmd=lambda: bool(link.read(f"{self._node}/on")[0]),
            set_cmd=lambda on: self._set("on", int(on)),
            vals=validators.Bool(),
            docstring="Whether the wave output is connected. Its marker does not depend on this.",
        )
        self.range: Parameter = self.add_parameter(
            "range",
            label=f"Output {index + 1} range",
            unit="V",
            get_cmd=lambda: round(float(link.read(f"{self._node}/range")[0]), 6),
            set_cmd=lambda volts: self._set("range", float(volts)),
            vals=validators.Enum(*RANGES),
            docstring="Peak to peak into 50 ohm: at 1.0, a full-scale sample is 0.5 V.",
        )
        self.offset: Parameter = self.add_parameter(
            "offset",
            label=f"Output {index + 1} offset",
            unit="V",
            get_cmd=lambda: float(link.read(f"{self._node}/offset")[0]),
            set_cmd=lambda volts: self._set("offset", float(volts)),
            vals=validators.Numbers(-1.25, 1.25),
            docstring="Added to the output while it is on, also between waves.",
        )
        self.marker_source: Parameter = self.add_parameter(
            "marker_source",
            label=f"Marker {index + 1} source",
            get_cmd=lambda: link.read(source_node)[0],
            get_parser=lambda code: source_names.get(code, f"source_{code}"),
            set_cmd=lambda source: link.apply(source_node, sources[source]),
            vals=validators.Enum(*sources),
            docstring="What the marker connector carries. 'marker' is this output's own first "
            "marker bit; 'partner_marker' is that of the core's other output.",
        )
        self.delay: Parameter = self._add_number(
            "delay",
            f"{self._node}/delay",
            label=f"Output {index + 1} delay",
            unit="s",
            vals=validators.Numbers(0, MAX_DELAY),
            docstring="Of the wave output. A change can take seconds.",
        )
        self.marker_delay: Parameter = self._add_number(
            "marker_delay",
            f"triggers/out/{index}/delay",
            label=f"Marker {index + 1} delay",
            unit="s",
            vals=validators.Numbers(0, MAX_DELAY),
            docstring="Of the marker connector. The device rounds it to steps of 78 ps.",
        )
        self.amplitude: Parameter = self._add_number(
            "amplitude",
            f"awgs/{index // 2}/outputs/{index % 2}/amplitude",
            label=f"Output {index + 1} amplitude",
            vals=validators.Numbers(-1, 1),
            docstring="A digital factor on every wave.",
        )
        self.filter: Parameter = self._add_switch(
            "filter", "filter", "The analogue low-pass filter."
        )
        if link.has_precompensation:
            self.precompensation: Parameter = self._add_switch(
                "precompensation",
                "precompensation/enable",
                "Whether waves pass the digital filters set in LabOne, which delay them.",
            )

    def _add_number(self, name: str, node: str, **description: Any) -> Parameter:
        return self.add_parameter(
            name,
            get_cmd=lambda: float(self._link.read(node)[0]),
            set_cmd=lambda value: self._change(node, float(value)),
            **description,
        )

    def _add_switch(self, name: str, node: str, docstring: str) -> Parameter:
        return self.add_parameter(
            name,
            get_cmd=lambda: bool(self._link.read(f"{self._node}/{node}")[0]),
            set_cmd=lambda on: self._change(f"{self._node}/{node}", int(on)),
            vals=validators.Bool(),
            docstring=docstring,
        )

    def _change(self, node: str, value: float) -> None:
        if self._link.read(node)[0] != value:  # writing a delay is slow, even the same one
            self._link.apply(node, value)
            self.wait_settled()

    def _set(self, setting: str, value: float) -> None:
        if setting != "on":  # the direct path has a fixed range and no offset
            self._link.apply(f"{self._node}/direct", 0)
        applied = self._link.apply(f"{self._node}/{setting}", value)
        self.wait_settled()
        if abs(applied - value) > VOLT_TOLERANCE:
            getattr(self, setting).cache.invalidate()
            raise InstrumentError(
                f"{self._link.name}: {self.short_name}.{setting} became {applied:g}, not {value:g}"
            )

    def wait_settled(self) -> None:
        """Wait until the output has finished switching."""
        self._link.wait_until(
            lambda: not self._link.read(f"{self._node}/busy")[0],
            SETTLING_TIMEOUT,
            f"{self.short_name} to settle",
        )
