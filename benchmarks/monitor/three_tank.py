"""The default monitor on the three-tank plant: naming rates and delays, and false alarms over long healthy runs."""

import argparse

import jax

import jaxfdd as fdd


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="runs per case")
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    plant, scenario = fdd.plants.three_tank(), fdd.plants.three_tank_scenario()
    for settings, arguments in (
        (scenario, {"runs": runs * len(scenario.cases), "healthy": False}),
        (scenario.replace(duration=2000), {"runs": runs, "faults": ()}),
    ):
        print(fdd.campaign(plant, settings, progress=True, **arguments))


if __name__ == "__main__":
    main()
