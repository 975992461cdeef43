"""Running a block on the hidden states of its plant, while its `plant` and its rows show none of them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx

from jaxfdd.model.hidden_states import shown_part, with_hidden_states
from jaxfdd.running.block import Block

AnyBlock = TypeVar("AnyBlock", bound=Block)
Step = TypeVar("Step", bound=Callable[..., Any])
# The fields of a row that are laid out by state, and along how many axes.
_BY_STATE = {"mean": 1, "cov": 2, "local_mean": 1, "local_cov": 2}


def unfolded(block: AnyBlock) -> AnyBlock:
    """`block` on its plant with the hidden states. It is made anew each time, so gradients reach `block.plant`."""
    if not block.plant.uncertainty:
        return block
    return eqx.tree_at(lambda whole: whole.plant, block, with_hidden_states(block.plant))


def on_hidden_states(step: Step) -> Step:
    """Decorate a method that gives a state and a row, so that it runs `unfolded`."""

    @functools.wraps(step)
    def hiding(block: Block, *arguments: Any) -> tuple[Any, Any]:
        if not block.plant.uncertainty:
            return step(block, *arguments)
        whole = unfolded(block)
        state, row = step(whole, *arguments)
        fields = {name: axes for name, axes in _BY_STATE.items() if name in row._fields}
        shown = {name: shown_part(whole.plant, getattr(row, name), axes) for name, axes in fields.items()}
        return state, row._replace(**shown)

    return cast(Step, hiding)
