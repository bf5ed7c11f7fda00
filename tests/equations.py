"""Small model files, and loops on them."""

import numpy as np

from server.config.fields import parse
from server.config.schema import LoopConfig
from server.config.user_model import user_model
from server.offline.run import Script, run
from studies.catalogue import process_of
from studies.runs import ProcessPlant
from tests.rig import node

# The rig's plant, with the same names.
LAG = """\
time_unit = "s"
states = {"y0": 0}
inputs = {"u0": 0}
disturbances = {"d0": 0}
parameters = {"load": 0, "gain": 2}
noise = {"y0": 0.01}


def rates(y0, u0, d0, load, gain):
    return {"y0": (gain * u0 + d0 + load - y0) / 50}
"""


def loop_for(cv, mv, dv=None, **keys):
    def tagged(group):
        return {name: {"node": node(name)} | given for name, given in (group or {}).items()}

    table = {"endpoint": "opc.tcp://127.0.0.1:1", "sample_time": 10, "model": "m.py", "controller": "nonlinear"}
    return parse(LoopConfig, table | {"cv": tagged(cv), "mv": tagged(mv), "dv": tagged(dv)} | keys)


def model_for(text, config):
    return user_model("m.py", text, config)


def closed_loop(model, config, controller, setpoints, noise=0.0, **values):
    """Against the model's own file. `values` are its drivers, as a number or one for each sample."""
    process, setpoints = process_of(model.equations, config.sample_time), np.array(setpoints, dtype=float)
    names, drivers = [driver.name for driver in process.drivers], np.tile(process.nominal, (len(setpoints), 1))
    for name, value in values.items():
        drivers[:, names.index(name)] = value
    plant = ProcessPlant(process, drivers, noise, 0, (config.cv, config.mv, config.dv))
    script = Script(setpoints.reshape(len(setpoints), -1), drivers[:, [names.index(name) for name in config.dv]])
    return run(plant, controller, script, config)
