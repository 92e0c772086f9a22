"""The name under which pyvisa looks for `visalib: "@pdhqubit_twins"`."""

from pdhqubit_twins._visa import TwinVisaLibrary

WRAPPER_CLASS = TwinVisaLibrary
