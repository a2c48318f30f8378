"""The module that saved runs and pickles name for these classes, wherever they are defined."""

from jaxtune.controllers.weights import PIDGains, TrackingWeights, Weights
from jaxtune.plants.records import ParametricPlant, Plant, Unit
from jaxtune.simulation.trajectory import Trajectory

for _stored in (ParametricPlant, PIDGains, Plant, TrackingWeights, Trajectory, Unit, Weights):
    _stored.__module__ = __name__
