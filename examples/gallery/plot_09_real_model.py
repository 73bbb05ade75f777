"""
Cycling a real model
====================

The ocean model Veros runs as a program of its own, in a folder for each member. A script in
``examples/veros`` spins it up, and samples floats from a run that plays the truth, so the
observations are simulated. :doc:`/own-model` explains the settings, and has a longer run.
"""

import sys
import tempfile
from pathlib import Path

import xda

sys.path.append("../veros")
import twin

scratch, shown = tempfile.TemporaryDirectory(), []
folder, taper = Path(scratch.name, "twin"), xda.Localization("1800 km", vertical="1500 m")
twin.prepare(folder, members=5, cycles=1, days=1, spin_up=5)
command = "python run_veros.py {{ seconds / 86400 }} end.h5 --start start.h5"
model = xda.ExternalModel(command, folder / "case", "end.h5", restart_as="start.h5", **twin.HOOKS)
floats = xda.open_observations(folder / "floats/20240102.csv", **twin.SETTINGS["observations"])

run = {"start": "2024-01-01", "times": ["2024-01-02"], "folder": folder / "run"}
run |= {"callback": lambda cycle, *both: shown.extend(both), "progress": False}
xda.cycle(folder / "initial", model, lambda time: floats, "letkf", localization=taper, **run)
xda.plot.section(*shown, "temp", at={"longitude": 30}).set_title("Along 30°E")
