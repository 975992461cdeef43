"""A live watch's answers to `jaxfdd tell`, in plain words."""

from collections.abc import Sequence

from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.wording import describe_size, drifts, suspect
from jaxfdd.display import number, printable
from jaxfdd.model.plant import Plant
from jaxfdd.model.variants.baseline import Baseline
from jaxfdd.model.wording import quantity, size_scale

# A size is rough if so many of its standard deviations reach beyond its dead zone.
_ROUGH_SIGMAS = 2.0


def describe_repair(plant: Plant, faults: Sequence[str], ended: Sequence[Event], staying: Sequence[Event]) -> str:
    """What a watch has done on hearing that these `faults` are repaired, or all."""
    repaired = ", ".join(faults) or "every fault"
    return printable(
        f"The watch goes on with {repaired} at zero. Ended: {_listed(plant, ended)}. Open: {_listed(plant, staying)}."
    )


def describe_normal(plant: Plant, baseline: Baseline, ended: Sequence[Event], staying: Sequence[Event]) -> str:
    """What it has done on hearing that the faults of the events that have `ended` are normal."""
    if not ended:
        return "No event is open, so the normal stays as it is."
    sentences = [
        describe_baseline(plant, baseline),
        f"Ended: {_listed(plant, ended)}. Open: {_listed(plant, staying)}.",
    ]
    for event in ended:
        assert event.fault is not None and event.size_std is not None
        if drifts(event):
            sentences.append(f"{event.fault} was still drifting, and alarms again if that goes on.")
        elif _ROUGH_SIGMAS * event.size_std > plant.fault(event.fault).min_size:
            size = describe_size(event, plant)
            sentences.append(f"{event.fault} was only known to be {size}. If the rest alarms, tell the watch again.")
    return printable(" ".join(sentences))


def describe_baseline(plant: Plant, baseline: Baseline) -> str:
    """Such as "Sizes count from the new normal: sensor:level at 0.1 m." """
    sizes = []
    for name, size in baseline.items():
        healthy, unit = size_scale(plant, plant.fault(name))
        sizes.append(f"{name} at {quantity(number(healthy + size), unit)}")
    return printable(f"Sizes count from the new normal: {', '.join(sizes)}.")


def _listed(plant: Plant, events: Sequence[Event]) -> str:
    return ", ".join(suspect(event, plant, briefly=True) for event in events) or "nothing"
