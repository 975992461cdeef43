"""`jaxfdd plants`."""

import inspect

from jaxfdd.cli import options
from jaxfdd.cli.loading import load
from jaxfdd.files import to_json
from jaxfdd.plants import CATALOGUE


def plants(json: options.Json = False) -> None:
    """List the catalogue."""
    entries = {}
    for name, (make, _) in CATALOGUE.items():
        plant = load(name)[0]
        signals = {"inputs": plant.inputs, "outputs": plant.outputs, "faults": plant.fault_names}
        entries[name] = {"about": (inspect.getdoc(make) or "").split("\n")[0], "dt": plant.dt, **signals}
        if not json:
            print(f"{name}: {entries[name]['about']}")
            for label, names in signals.items():
                print(f"  {label:8}{', '.join(names) or '-'}")
    if json:
        print(to_json(entries))
