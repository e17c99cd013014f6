"""What an engineer might write instead of ``specarto map``: ``python pykrige_script.py LOG.csv FOLDER``."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from pykrige.ok import OrdinaryKriging

log, folder = pd.read_csv(sys.argv[1]), Path(sys.argv[2])
east, north = log.pop("x_m"), log.pop("y_m")
cell = max(np.ptp(east), np.ptp(north)) / 100
axes = [np.arange(each.min(), each.max(), cell) for each in (east, north)]
maps = np.array([OrdinaryKriging(east, north, log[band], "exponential").execute("grid", *axes) for band in log])
np.save(folder / "mean-and-variance.npy", maps)
plt.colorbar(plt.imshow(maps[0, 0], origin="lower"))
plt.savefig(folder / "map.png")
