"""The settings and the types that each rule understands. An operation with any others is left to JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxfdd.codegen.graph import BOOL, Unsupported
from jaxfdd.codegen.jaxprs import Equation
from jaxfdd.codegen.rules.scalars import LIBM

_BY_INDEX = "dimension_numbers mode indices_are_sorted unique_indices"
# Each is read by the rule, follows from the result's shape and type, or is a hint that changes no number.
# One that is None is JAX's default, and needs no entry.
_SETTINGS = {
    "argmax argmin": "axes index_dtype",
    "bitcast_convert_type convert_element_type": "new_dtype weak_type",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "cummax cummin cumprod cumsum": "axis reverse",
    "custom_linear_solve": "const_lengths jaxprs",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "empty": "shape dtype",
    "gather": f"{_BY_INDEX} slice_sizes fill_value",
    "integer_pow": "y",
    "iota": "shape dtype dimension",
    "lu_pivots_to_permutation": "permutation_size",
    "pad": "padding_config",
    "platform_index": "platforms",
    "polynomial": "unroll",
    "random_bits": "shape bit_width num_streams",
    "random_seed random_wrap": "impl",
    "random_split": "shape",
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes",
    "reshape": "new_sizes dimensions",
    "rev squeeze": "dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse unroll num_consts num_carry linear ft_in ft_out",
    # With a program of its own, it is `.at[].apply`.
    "scatter": f"{_BY_INDEX} update_consts",
    "scatter-add scatter-max scatter-min scatter-mul": f"{_BY_INDEX} update_consts update_jaxpr",
    "slice": "start_indices limit_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "axis sizes",
    "stack unstack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
_BY_NAME = {name: settings.split() for names, settings in _SETTINGS.items() for name in names.split()}
# The maths library is as accurate as can be asked for.
_OF_ALL = ("accuracy", "sharding", "out_sharding")
_VALUES: dict[str, Callable[[Any], bool]] = {
    "mode": lambda mode: mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"),
    "num_streams": lambda count: count == 1,
    # An algorithm may round the factors first.
    "precision": lambda each: isinstance(each, tuple) and all(isinstance(side, lax.Precision) for side in each),
    "update_consts": lambda constants: not constants,
}

_OF_FLOATS = (*LIBM, "is_finite", "log1p", "logistic", "round", "rsqrt")
_TESTS = ("eq", "ne", "lt", "le", "gt", "ge", "eq_to", "lt_to", "le_to", "is_finite")
_CONVERSIONS = ("bitcast_convert_type", "convert_element_type", "random_fold_in", "random_seed")


def check_settings(equation: Equation) -> None:
    """Raise `Unsupported` if the operation has a setting that its rule would ignore."""
    name = equation.primitive.name
    for key, value in equation.params.items():
        if value is None or key in _OF_ALL:
            continue
        if key not in _BY_NAME.get(name, ()) or (key in _VALUES and not _VALUES[key](value)):
            raise Unsupported(f"it uses JAX's operation {name!r} with the setting {key!r}")


def check_types(name: str, operands: list[np.dtype], result: np.dtype) -> None:
    """The same for an operation on each entry. Its rule computes in one type, which is also that of the result."""
    if name in _CONVERSIONS:
        return
    # Neither the chooser nor an exponent need be of that type.
    own = operands[1:] if name == "select_n" else operands[:1] if name == "pow" else operands
    is_of_kind = own[0].kind == "f" or name not in (*_OF_FLOATS, "pow")
    if len(set(own)) > 1 or not is_of_kind or result != (BOOL if name in _TESTS else own[0]):
        raise Unsupported(f"it uses JAX's operation {name!r} from {', '.join(map(str, operands))} to {result}")
