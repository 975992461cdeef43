"""JAX, generated code and C on many random expressions. It needs a C compiler, and pytest.

    python -m benchmarks.codegen.differential [--seeds 200] [--first 100]

It prints each seed on which they differ, and then fails.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import jax

sys.path.append(str(Path(__file__).parents[2] / "tests"))

import expressions


def agree(seed):
    try:
        with tempfile.TemporaryDirectory() as folder:
            expressions.compare(seed, folder=Path(folder))
    except AssertionError as error:
        print(f"Seed {seed}: {error}", flush=True)
        return False
    return True


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=200, help="how many; each makes 12 expressions")
    parser.add_argument("--first", type=int, default=100)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    agreed = sum(map(agree, range(options.first, options.first + options.seeds)))
    print(f"They agree on {agreed} of {options.seeds} seeds.")
    sys.exit(agreed < options.seeds)
