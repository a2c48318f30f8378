"""The module that saved runs and pickles name for these classes, wherever they are defined."""

from jaxtune.controllers.weights import (
    PIDGains,
    TrackingWeights,
    TrackingWeightsWithBackOff,
    Weights,
    WeightsWithBackOff,
)
from jaxtune.plants.records import ParametricPlant, Plant, Unit
from jaxtune.simulation.trajectory import Trajectory

__all__ = [
    "PIDGains",
    "ParametricPlant",
    "Plant",
    "TrackingWeights",
    "TrackingWeightsWithBackOff",
    "Trajectory",
    "Unit",
    "Weights",
    "WeightsWithBackOff",
]
