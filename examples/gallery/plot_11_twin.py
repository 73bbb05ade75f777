"""
Comparing filters in a twin experiment
======================================

A twin experiment observes one run of a model, and asks a filter to find that run again. Here the
model is Lorenz-96, so everything is simulated. ``xda.tune`` repeats the experiment for each
setting.
"""

import warnings

import matplotlib.pyplot as plt

import xda

model = xda.models.Lorenz96()
shared = {"members": 10, "error_std": 1.0, "cycles": 300, "seed": 0, "progress": False}
scores = xda.twin_experiment(model, method="ensrf", **shared)

warnings.filterwarnings("ignore", ".* diverged")  # some of these settings are meant to fail
over = {"localization": [6, 12, 18, 30], "inflation": [1.0, 1.03, 1.08]}
sweep = xda.tune(model, over, method="ensrf", spin_up=100, **shared)

_, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
xda.plot.error_and_spread(scores, ax=left)
xda.plot.tuning(sweep, ax=right)
