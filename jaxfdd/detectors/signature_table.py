"""The reasoning above local filters: a declared table from patterns of symptoms to faults."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxfdd.detectors.local_filters import LocalFilters, LocalFiltersState, LocalRow
from jaxfdd.detectors.symptoms import Symptom, SymptomState, has_lasted, no_symptom, update_symptom
from jaxfdd.errors import InputError, Status, position
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.running.block import Block, row_step
from jaxfdd.running.clock import Clock, Tick

Pattern = Mapping[str, str]

# The signs that each mark allows.
_MARKS = {"+": (1,), "-": (-1,), "+-": (1, -1), "0": (0,), "?": (1, 0, -1)}


class TableState(NamedTuple):
    """What a signature table carries from row to row."""

    local: LocalFiltersState
    tick: Tick
    start: Scalar
    symptoms: tuple[SymptomState, ...]
    standing: Bool[Array, " alarm_and_faults"]  # The last row's `alarm`, then its `candidates`.
    since: Scalar  # When those last changed.


class Match(NamedTuple):
    """A signature table's output for one row. `SignatureTable.verdict` puts it into words.

    Attributes:
        alarm: whether any symptom shows. A failed run keeps it set.
        named: for each fault, whether it is the verdict.
        ambiguous: whether the verdict is that several faults fit.
        unknown: whether it is that none does.
        candidates: for each fault, whether its signature fits, even if not yet for `patience`.
        values: each symptom's value; NaN before it has one.
        signs: for each symptom, 1, -1 or 0 for high, low or quiet.
        parts: each local filter's own output, by name.
        status: zero, or the `Status` of the first failure in any local filter.
    """

    alarm: Bool[Array, "*rows"]
    named: Bool[Array, "*rows faults"]
    ambiguous: Bool[Array, "*rows"]
    unknown: Bool[Array, "*rows"]
    candidates: Bool[Array, "*rows faults"]
    values: Float[Array, "*rows symptoms"]
    signs: Int[Array, "*rows symptoms"]
    parts: dict[str, PyTree[Array]]
    status: Int[Array, "*rows"]


@dataclasses.dataclass(frozen=True)
class TableVerdict:
    """What a signature table concludes at one row.

    Attributes:
        outcome: "healthy", "named", "ambiguous", "unknown", "pending" (an alarm younger than `patience`) or "failed".
        fault: its name, if the outcome is "named".
        candidates: the faults whose signatures fit.
        evidence: the value of each symptom that shows.
        status: the cause, if the outcome is "failed".
    """

    outcome: str
    fault: str | None
    candidates: tuple[str, ...]
    evidence: dict[str, float]
    status: Status

    def __str__(self) -> str:
        if self.status:
            return f"failed: {self.status.advice}"
        heading = self.fault or self.outcome + (f" ({' or '.join(self.candidates)})" if self.candidates else "")
        evidence = ", ".join(f"{name} {value:+.3g}" for name, value in self.evidence.items())
        return f"{heading}: {evidence}" if evidence else heading


class SignatureTable(Block[Match]):
    """Names a fault from the pattern of symptoms that local filters show.

    This is the rule-based layer of Fathi, Korbicz and Ramirez, as a table. Its rows are `Match`.

    Args:
        local: the `LocalFilters`.
        symptoms: a `Symptom` for each column of the table, by name.
        signatures: for each fault, its pattern `{symptom: mark}`, or a list of patterns that it may show. The marks
            are "+" (high), "-" (low), "+-" (either), "?" (anything) and "0" (quiet), which a symptom that is left
            out must be. A symptom that has had no value yet rules nothing out.
        patience: how long the same faults must fit before there is a verdict. Symptoms seldom appear together, and
            the first few of one fault may be all of another's. The alarm does not wait.

    Attributes:
        local: as given.
        symptoms: each `Symptom`, in the order of a row's `values`.
        symptom_names: their names.
        fault_names: the faults, in the order of a row's `named`.
    """

    local: LocalFilters
    symptoms: tuple[Symptom, ...]
    patience: Scalar
    _clock: Clock
    symptom_names: tuple[str, ...] = eqx.field(static=True)
    fault_names: tuple[str, ...] = eqx.field(static=True)
    _patterns: tuple[tuple[tuple[str, ...], ...], ...] = eqx.field(static=True)  # Marks by fault, pattern and symptom.
    # Each table is compiled anew, so that its symptoms read their globals as they now are.
    _identity: object = eqx.field(static=True)

    def __init__(
        self,
        local: LocalFilters,
        symptoms: Mapping[str, Symptom],
        signatures: Mapping[str, Pattern | Sequence[Pattern]],
        *,
        patience: Duration = 0.0,
    ) -> None:
        if not isinstance(local, LocalFilters):
            raise InputError(f"A signature table reads LocalFilters(plant, {{...}}), not {local!r:.80}.")
        symptoms, signatures = checks.by_name(symptoms, "symptoms"), checks.by_name(signatures, "signatures")
        if not symptoms or not signatures:
            raise InputError("A signature table needs at least one symptom and one signature.")
        for name, symptom in symptoms.items():
            if not isinstance(symptom, Symptom):
                raise InputError(f"The symptom {name!r} must be a Symptom(function, threshold), not {symptom!r:.80}.")
        self.local, self.symptoms, self._clock, self._identity = local, tuple(symptoms.values()), Clock(), object()
        self.symptom_names, self.fault_names = tuple(symptoms), tuple(signatures)
        self._patterns = tuple(_patterns(fault, given, self.symptom_names) for fault, given in signatures.items())
        self.patience = checks.stored(checks.duration(patience, self.plant.time_unit, "patience", or_zero=True))

    @property
    def plant(self) -> Plant:
        """The whole plant."""
        return self.local.plant

    def init(self) -> TableState:
        symptoms, standing = (no_symptom(),) * len(self.symptoms), jnp.zeros(1 + len(self._patterns), bool)
        tick = self._clock.init(self.plant)
        return TableState(self.local.init(), tick, jnp.zeros(()), symptoms, standing, jnp.zeros(()))

    @row_step
    def step(
        self, state: TableState, y: Float[Array, " outputs"], u: Float[Array, " inputs"], t: Scalar | None
    ) -> tuple[TableState, Match]:
        local, (parts, status) = self.local.step(state.local, y, u, t)
        tick, _ = self._clock.tick(self.plant, state.tick, u, t)
        start = jnp.where(state.tick.started, state.start, tick.t)
        row, age, dt, failed = LocalRow(self.local, y, u, parts), tick.t - start, self.plant.dt, status != 0
        updated = [
            update_symptom(symptom, last, _residual(name, symptom, row), age, dt)
            for name, symptom, last in zip(self.symptom_names, self.symptoms, state.symptoms, strict=True)
        ]
        values = jnp.where(failed, np.nan, jnp.stack([value for _, value in updated]))
        shows = jnp.abs(values) > jnp.stack([symptom.threshold for symptom in self.symptoms])
        signs = jnp.where(shows, jnp.sign(values), 0).astype(jnp.int8)
        candidates = jnp.any(shows) & jnp.stack([_fits(own, signs, jnp.isnan(values)) for own in self._patterns])

        standing = jnp.append(jnp.any(shows), candidates)
        since = jnp.where(jnp.all(standing == state.standing), state.since, age)
        decided, count = jnp.any(shows) & has_lasted(age - since, self.patience, dt), jnp.sum(candidates)
        match = Match(
            alarm=jnp.any(shows) | failed,
            named=candidates & decided & (count == 1),
            ambiguous=decided & (count > 1),
            unknown=decided & (count == 0),
            candidates=candidates,
            values=values,
            signs=signs,
            parts=parts,
            status=status,
        )
        return TableState(local, tick, start, tuple(symptom for symptom, _ in updated), standing, since), match

    def verdict(self, output: Match, index: int | tuple[int, int] = -1) -> TableVerdict:
        """The conclusion at one row.

        Args:
            output: of `step`, `run` or `run_batch`.
            index: the row after `run`, or (run, row) after `run_batch`.

        Returns:
            The outcome, with its evidence. It prints as one line.
        """
        fields = {name: value for name, value in output._asdict().items() if name != "parts"}
        if missing := [name for name, value in fields.items() if value is None]:
            raise InputError(f"A verdict needs {', '.join(missing)}. Add them to save=.")
        if output.status.ndim and np.size(index) != output.status.ndim:
            raise InputError("The index of a verdict is a row after run, and (run, row) after run_batch.")
        at = {name: np.asarray(value)[index if output.status.ndim else ()] for name, value in fields.items()}
        candidates = tuple(name for name, fits in zip(self.fault_names, at["candidates"], strict=True) if fits)
        evidence = {self.symptom_names[i]: float(at["values"][i]) for i in np.flatnonzero(at["signs"])}
        outcome = "pending" if at["alarm"] else "healthy"
        if at["status"]:
            outcome = "failed"
        elif at["named"].any():
            outcome = "named"
        elif at["ambiguous"] or at["unknown"]:
            outcome = "ambiguous" if at["ambiguous"] else "unknown"
        fault = candidates[0] if outcome == "named" else None
        return TableVerdict(outcome, fault, candidates, evidence, Status(int(at["status"])))


def _patterns(fault: str, given: object, symptoms: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    result = []
    for pattern in given if isinstance(given, list | tuple) and given else [given]:
        pattern = checks.by_name(pattern, f"The signature of {fault}")
        for name, mark in pattern.items():
            position(name, symptoms, f"symptom in the signature of {fault}:")
            position(mark, list(_MARKS), f"mark in the signature of {fault}:")
        if all(0 in _MARKS[mark] for mark in pattern.values()):
            raise InputError(f"The signature of {fault} fits a healthy plant. Mark a symptom '+', '-' or '+-'.")
        result.append(tuple(pattern.get(name, "0") for name in symptoms))
    return tuple(result)


def _residual(name: str, symptom: Symptom, row: LocalRow) -> Scalar:
    value = symptom.residual(row)
    if value is None or jnp.asarray(value).size != 1:
        raise InputError(f"The function of the symptom {name!r} must return one number, not {value!r:.80}.")
    return jnp.asarray(value, dtype=float).reshape(())


def _fits(patterns: Sequence[Sequence[str]], signs: Int[Array, " symptoms"], blank: Bool[Array, " symptoms"]) -> Flag:
    fits = blank[None, :]
    for sign in (-1, 0, 1):
        fits |= np.array([[sign in _MARKS[mark] for mark in marks] for marks in patterns]) & (signs == sign)[None, :]
    return jnp.any(jnp.all(fits, axis=1))
