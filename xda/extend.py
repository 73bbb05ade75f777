"""The public names for adding filters, tapers, inflation, operators, readers and conventions.

A package that adds any of them lists its module under the entry-point group ``xda.extensions``.
"""

from xda._traits import Traits
from xda.analysis._ensemble import ObsEnsemble
from xda.analysis._filter import Filter
from xda.analysis._increments import Update
from xda.conventions._convention import Convention
from xda.conventions._registry import register_convention
from xda.filters._registry import register_filter
from xda.filters.shared._local import local_update
from xda.filters.shared._solver import kalman_update
from xda.filters.shared._sweep import serial_update
from xda.inflation._base import Inflation
from xda.io.formats._registry import register_reader
from xda.localization._tapers import Taper
from xda.observations._operators import LinearOperator

__all__ = [
    "Convention",
    "Filter",
    "Inflation",
    "LinearOperator",
    "ObsEnsemble",
    "Taper",
    "Traits",
    "Update",
    "kalman_update",
    "local_update",
    "register_convention",
    "register_filter",
    "register_reader",
    "serial_update",
]
