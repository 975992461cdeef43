"""How each of JAX's operations becomes operations on single numbers."""
