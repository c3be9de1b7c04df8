"""A small loop that never rests: a mass under full thrust one way or the other."""

from functools import partial
from pathlib import Path

import numpy as np

import polymarch as pm
from tests.support.commands import save_network
from tests.support.hybrid import Hybrid, forward

LAYERS = [(np.array([[1.0, 0.5], [-1.0, -0.5]]), np.zeros(2))]
PLANT = {"states": ["x", "v"], "controls": ["u"], "actions": [[-1.0], [1.0]]}
PLANT["next"] = ["x + 0.125 * v", "v + 0.125 * (u - 0.25 * v)"]
LOWER, UPPER = np.full(2, -2.0), np.full(2, 2.0)
BASINS = '[roa]\nsteps = "converge"\nattractors = true\ntolerance = 0.03\n'
FOREVER = """[[check]]
name = "stays"
from = { lower = [-0.5, -0.5], upper = [0.5, 0.5] }
steps = "forever"
always = { lower = [-1.0, -1.5], upper = [1.0, 1.5] }
"""
HOME = """[[backward]]
name = "home"
steps = "converge"
tolerance = 0.05
to = { lower = [-0.25, -1], upper = [0.25, 1] }
"""


def relay(**changes):
    plant = PLANT | changes
    return pm.closed_loop(pm.Network(LAYERS), pm.Plant(**plant)), Hybrid(partial(forward, LAYERS, "relu"), plant)


def relay_study(*tables, name="relay", has_domain=True):
    save_network("relay.npz", pm.Network(LAYERS))
    plant = "\n".join(f"{key} = {value}" for key, value in PLANT.items())
    domain = "[domain]\nlower = [-2, -2]\nupper = [2, 2]\n" * has_domain
    network = '[network]\npath = "relay.npz"\norientation = "rows"\n'
    Path(f"{name}.toml").write_text(f"{network}[plant]\n{plant}\n{domain}{''.join(tables)}")
    return f"{name}.toml"
