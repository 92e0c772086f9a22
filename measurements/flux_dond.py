"""PDH readout inside QCoDeS's own `dond`: how well the pi pulse works as a flux bias is swept."""

from pathlib import Path

from matplotlib.figure import Figure
from qcodes.dataset import (
    LinSweep,
    dond,
    initialise_or_create_database_at,
    load_or_create_experiment,
)
from qcodes.parameters import Parameter

import pdhqubit
from pdhqubit import PulseSequence

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

sequence = PulseSequence().x180().measure()
sequence.plot(CONFIG).savefig(LAB / "flux-sequence.png")
initialise_or_create_database_at(DATABASE)
experiment = load_or_create_experiment(
    "flux sweep", sample_name=pdhqubit.load_config(CONFIG).sample
)

with pdhqubit.open_station(STATION) as station:
    # A stand-in that moves the simulated qubit. At the fridge, use your source's own parameter.
    qubit, top = station.fridge.q1, station.fridge.q1.frequency()
    voltage = Parameter(
        "flux_voltage",
        label="Flux bias",
        unit="V",
        set_cmd=lambda v: qubit.frequency(top - 30e6 * v**2),
    )
    with pdhqubit.Readout(station, CONFIG, shots=500) as readout:
        excited = readout.parameter(sequence)  # its references are taken now, at zero bias
        dataset, *_ = dond(
            LinSweep(voltage, -1, 1, 41), excited, excited.error, exp=experiment, do_plot=False
        )

data = dataset.to_xarray_dataset()
axes = Figure(layout="constrained").subplots()
axes.errorbar(data.flux_voltage, data.population, data.population_err, fmt="o-")
axes.set(xlabel="Flux bias (V)", ylabel="Population of e", title="A stand-in flux bias (simulated)")
axes.figure.savefig(LAB / f"flux-{dataset.run_id}.png")
