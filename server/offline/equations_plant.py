"""A user's equations in the plant's place, with the values that the loop believes."""

from collections.abc import Mapping

import numpy as np

from identification.dataset import Array
from identification.models.model import Model
from identification.user.model import UserModel
from identification.user.traced import TIME
from server.config.schema import LoopConfig, is_user_model
from server.offline.model_plant import ModelPlant
from server.offline.run import Plant


class EquationsPlant:
    """`start` holds states and constants, and the model's own stand in for the rest."""

    def __init__(self, model: UserModel, config: LoopConfig, start: Mapping[str, Array | float]) -> None:
        places = model.equations.places
        self._dynamics, self._point = model.dynamics(config.cv), model.start.copy()
        for name in start.keys() & places.keys():
            self._point[places[name]] = start[name]
        self._modelled = [name in model.signals.names for name in (*config.mv, *config.dv)]
        self._places = model.places(name for name in (*config.mv, *config.dv) if name in model.signals.names)
        drivers = np.array([start.get(name, 0.0) for name in (*config.mv, *config.dv)], dtype=float)
        drivers[self._modelled] = self._point[self._places]
        self.start = drivers[: len(config.mv)], drivers[len(config.mv) :]

    @property
    def exact(self) -> Array:
        return self._dynamics.outputs(self._point)

    def read(self) -> Array:
        return self.exact

    def step(self, inputs: Array, measured: Array) -> None:
        drivers = np.concatenate([inputs, measured])[self._modelled]
        self._point = self._dynamics.path(self._point, self._places, drivers[None]).ends[0]


def own_plant(model: Model, config: LoopConfig, start: Mapping[str, float]) -> Plant:
    """The loop's model as a plant, without noise, under those inputs and disturbances."""
    if not isinstance(model, UserModel):
        return ModelPlant(model, config, start, 0.0, 0)
    return EquationsPlant(model, config, {name: value for name, value in start.items() if name != TIME})


def without_clock(config: LoopConfig) -> LoopConfig:
    """Offline, a user's model counts the samples in place of reading the plant's clock."""
    if not is_user_model(config.model):
        return config
    return config.model_copy(update={"dv": {name: dv for name, dv in config.dv.items() if name != TIME}})
