"""Draws the picture at the top of the README and of the site, from six of the examples."""

import matplotlib.pyplot as plt
import numpy as np

import fieldmill
from fieldmill.config.loading import read
from page_examples import DOCS, ROOT, save_small


def first(example, *settings):
    made = fieldmill.plan(read(ROOT / f"configs/{example}.toml", settings)).realize(0)
    return next(iter(made.values()))


FINE = "grid.shape={x=250,y=125}", "grid.spacing=16"
SHOWN = {
    "An aquifer through its wells": (np.log(first("aquifer", *FINE)), "viridis"),
    "Lognormal density from P(k)": (np.log(first("lognormal-box")[0, :32]), "magma"),
    "A short-crested sea": (first("sea")[0, :64], "Blues_r"),
    "Mann turbulence": (first("mann-box", "grid.shape.x=512")[:, 16, :128], "RdBu_r"),
    "Connected channels": (np.log(first("transforms")), "cividis"),
    "A Kolmogorov phase screen, wrapped": (first("phase-screen")[:128] % (2 * np.pi), "twilight"),
}

figure, axes = plt.subplots(2, 3, figsize=(10, 3.9), layout="constrained")
for panel, (title, (values, colours)) in zip(axes.flat, SHOWN.items(), strict=True):
    smoothing = "nearest" if colours == "twilight" else "bicubic"
    panel.imshow(values, colours, origin="lower", aspect="auto", interpolation=smoothing)
    panel.set_title(title, fontsize="medium")
    panel.set_axis_off()
figure.savefig(DOCS / "examples.png", dpi=90)
save_small(DOCS / "examples.png", DOCS / "examples.png")
