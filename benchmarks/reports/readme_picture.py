"""Draw docs/leak.png: what `diagnose` finds, untuned, in the recording of a real leak.

JAXFDD_DATA=FOLDER python -m benchmarks.reports.readme_picture

FOLDER holds leak-rig/leak.csv, Lejun Hu's recording, in which the middle tank's tap is opened at 61 s.
"""

import os
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxfdd as fdd

TAP_OPENED = 61.0


def picture(result: fdd.Diagnosis) -> Figure:
    """The leaking tank's level beside the leak's estimate, with the true onset marked in both."""
    [event] = result.events
    figure = Figure(figsize=(11, 3), layout="constrained")
    level, leak = figure.subplots(1, 2)
    fdd.plots.measurements(result, "h2", level).set_ylabel("level of tank 2 (V)")
    fdd.plots.fault_size(result, event.fault, leak).set_ylabel("leak coefficient of tank 2")
    found = f"alarm at {event.alarm_time:g} s\nnamed {event.fault} at {event.named_time:g} s"
    for ax, note in ((level, f"tap opened at {TAP_OPENED:g} s"), (leak, found)):
        ax.axvline(TAP_OPENED, color="black", linestyle=":", linewidth=1)
        ax.annotate(note, (TAP_OPENED, 1), (10, -4), ("data", "axes fraction"), "offset points", va="top")
        ax.set_ylim(top=1.15 * ax.get_ylim()[1])
        # The last three keys fit on one line, and the notes explain the others.
        keys, names = (part[-3:] for part in ax.get_legend_handles_labels())
        style = {"frameon": False, "fontsize": "small", "borderaxespad": 0.1, "columnspacing": 0.8, "handlelength": 1.2}
        ax.legend(keys, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, **style)
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plant = fdd.plants.leak_rig()
    result = fdd.diagnose(plant, fdd.read_log(Path(os.environ["JAXFDD_DATA"]) / "leak-rig" / "leak.csv", plant))
    print(result)
    picture(result).savefig(Path(__file__).parents[2] / "docs" / "leak.png", dpi=150)
