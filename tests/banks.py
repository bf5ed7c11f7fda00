"""Typed banks, made by the path that a user's file takes."""

import json

from server.config.fields import parse
from server.config.model_source import ModelSource
from server.config.schema import LoopConfig


def loop_for(document, sample_time=1.0):
    def tables(key, **extra):
        return {name: {"node": f"ns=2;s={name}", **extra} for name in document.get(key, ())}

    variables = {"cv": tables("outputs"), "mv": tables("inputs", min=-2, max=2), "dv": tables("disturbances")}
    return parse(LoopConfig, {"endpoint": "opc.tcp://127.0.0.1:1", "sample_time": sample_time, **variables})


def typed(document, sample_time=1.0):
    return ModelSource.of(json.dumps(document), loop_for(document, sample_time)).model


def lag_bank(*gains, lag=10.0, dead_time=0, **more):
    """Lags from u0 to y0 that share one operating point, and differ in gain."""
    models = {
        f"gain{gain:g}": {"transfer": {"y0": {"u0": {"gain": gain, "lags": [lag], "dead_time": dead_time}}}}
        for gain in gains
    }
    return {"outputs": ["y0"], "inputs": ["u0"], "models": models, **more}
