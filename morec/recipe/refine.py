"""The released path of `morec.plant.refine`."""

from morec.plant.refine import Refiner

__all__ = ["Refiner"]
