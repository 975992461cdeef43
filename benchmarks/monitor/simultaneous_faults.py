"""The default monitor on the jacketed reactor: which of eight combinations of faults, of unknown size and onset?"""

import argparse

import jax

import jaxfdd as fdd


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="runs per combination")
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    plant, scenario = fdd.plants.jacketed_cstr(), fdd.plants.jacketed_cstr_scenario()
    monitor, cases = fdd.Monitor(plant), [(), *scenario.cases]
    result = fdd.campaign(monitor, scenario, runs=runs * len(cases), progress=True)
    columns = ["runs", "failed", "false_alarms", "isolated", "right_at_end", "naming_delay_median", "size_rmse"]
    print(result.summary()[columns].to_string())
    table = result.to_frame()
    right = table["right_at_end"] & (table["status"] == 0)
    print(f"The right combination at the last row: {right.mean():.1%} of {len(table)} runs.")


if __name__ == "__main__":
    main()
