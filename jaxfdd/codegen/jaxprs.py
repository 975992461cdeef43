"""Names for the parts of a traced program. JAX moves their classes between releases, so none is imported."""

from typing import Any, TypeAlias

Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any
Atom: TypeAlias = Any
"""A variable or a literal."""
