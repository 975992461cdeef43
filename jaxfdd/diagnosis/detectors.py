"""The detector's base where the manual of 0.1 imports it, with the hooks' names of that release."""

from jax import Array
from jaxtyping import PyTree

from jaxfdd.detectors import base


class FirstDetector(base.Detector):
    """Use `jaxfdd.Detector` in new code."""

    def _blank(self) -> PyTree[Array]:
        return ()

    def _weigh(self, memory: PyTree[Array], white: Array, measured: Array) -> tuple[PyTree[Array], Array]:
        raise NotImplementedError

    def initial_memory(self) -> PyTree[Array]:
        return self._blank()

    def statistic(self, memory: PyTree[Array], white: Array, measured: Array) -> tuple[PyTree[Array], Array]:
        return self._weigh(memory, white, measured)


Detector = FirstDetector
