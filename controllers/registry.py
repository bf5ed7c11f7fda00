"""The controllers, by their name in the configuration."""

from collections.abc import Callable

from controllers.controller import Controller
from controllers.three_dof import ThreeDofMpc
from controllers.tuning import Tuning
from identification.models.model import Model

CONTROLLERS: dict[str, Callable[[Model, Tuning], Controller]] = {"3dof": ThreeDofMpc}
