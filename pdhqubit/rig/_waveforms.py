"""Names that are leaving: use `Request.whole_period` and `Wiring.capabilities`."""

from pdhqubit.pulses import Request

AWG_RATE = 2.4e9
TABLE_ENTRIES = 1024


def period(request: Request) -> float:
    return request.whole_period
