"""Names for the stretches of a vector of parameters."""

from __future__ import annotations

import itertools


class Blocks(dict[str, slice]):
    """Named slices of a vector of parameters.

    ``Blocks(field=100, scalars=4)["scalars"]`` is ``slice(100, 104)``.
    """

    def __init__(self, **sizes: int) -> None:
        edges = [0, *itertools.accumulate(sizes.values())]
        super().__init__(zip(sizes, map(slice, edges, edges[1:]), strict=True))
        self.size = edges[-1]
