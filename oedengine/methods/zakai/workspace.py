"""The kernels' memory. All of a study's chains share it, since fresh pages can cost more than a sweep."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from oedengine.arrays import Array
from oedengine.lanes import WIDTH
from oedengine.methods.zakai.chain import Chain


class Workspace:
    """Each array is `[atom, sample]`, and the pairs are before and after the readings."""

    laws: tuple[Array, ...]
    sources: tuple[Array, ...]
    work: tuple[Array, ...]
    """Three that can hold any one node."""

    def __init__(self) -> None:
        self._memory = np.empty(0, dtype=np.float32)
        self.served: object = None
        """Stands for the sampler whose laws it holds."""

    def lay_out(self, chain: Chain) -> None:
        whole, widest = 4 * chain.size, int(np.diff(chain.starts).max())
        size = (whole + 3 * widest) * WIDTH
        if len(self._memory) < size + WIDTH:
            self._memory, self.served = np.zeros(size + WIDTH, dtype=np.float32), None
        aligned = self._memory[-self._memory.ctypes.data % 64 // 4 :][:size].reshape(-1, WIDTH)
        tables = tuple(aligned[:whole].reshape(4, -1, WIDTH))
        self.laws, self.sources, self.work = tables[:2], tables[2:], tuple(aligned[whole:].reshape(3, -1, WIDTH))


class Workspaces:
    """As many as there are threads at work."""

    def __init__(self) -> None:
        self._idle: list[Workspace] = []

    @contextmanager
    def lent(self, chain: Chain) -> Iterator[Workspace]:
        try:
            space = self._idle.pop()
        except IndexError:
            space = Workspace()
        space.lay_out(chain)
        yield space
        self._idle.append(space)
