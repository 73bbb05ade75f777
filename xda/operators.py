"""Observation operators, for the filters' ``operator=``. All but `Profile` are linear."""

from xda.observations._footprint import Footprint
from xda.observations._operators import Linear, Nearest, Weighted
from xda.observations._profile import Profile
from xda.observations._retrieval import Retrieval
from xda.observations._surface import Surface

__all__ = ["Footprint", "Linear", "Nearest", "Profile", "Retrieval", "Surface", "Weighted"]
