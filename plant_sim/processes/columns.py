"""Two published distillation columns, in deviations. Each entry is a gain, a lag and a dead time, in minutes."""

from plant_sim.process import Input, Output
from plant_sim.processes.transfers import TransferProcess

WOOD_BERRY = TransferProcess.of(
    "The methanol-water column of Wood and Berry (1973)",
    60.0,
    (Output("top", "wt %", 0.05), Output("bottom", "wt %", 0.05)),
    (Input("reflux", "lb/min", 0.0, -5.0, 5.0), Input("steam", "lb/min", 0.0, -5.0, 5.0)),
    (Input("feed", "lb/min", 0.0, -5.0, 5.0, wander=0.1),),
    [[(12.8, 16.7, 1), (-18.9, 21, 3), (3.8, 14.9, 8.1)], [(6.6, 10.9, 7), (-19.4, 14.4, 3), (4.9, 13.2, 3.4)]],
)

FRACTIONATOR = TransferProcess.of(
    "The Shell heavy-oil fractionator of Prett and Morari (1987)",
    60.0,
    tuple(Output(name, "", 0.002) for name in ("top", "side", "bottom")),
    tuple(Input(name, "", 0.0, -1.0, 1.0) for name in ("top_draw", "side_draw", "duty")),
    tuple(Input(name, "", 0.0, -1.0, 1.0, wander=0.05) for name in ("intermediate", "upper")),
    [
        [(4.05, 50, 27), (1.77, 60, 28), (5.88, 50, 27), (1.20, 45, 27), (1.44, 40, 27)],
        [(5.39, 50, 18), (5.72, 60, 14), (6.90, 40, 15), (1.52, 25, 15), (1.83, 20, 15)],
        [(4.38, 33, 20), (4.42, 44, 22), (7.20, 19, 0), (1.14, 27, 0), (1.26, 32, 0)],
    ],
)
