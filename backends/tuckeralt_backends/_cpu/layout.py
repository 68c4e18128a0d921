"""What a compiled kernel and its caller agree on."""

from collections.abc import Callable
from dataclasses import dataclass

Kernel = Callable[[int, int, int, int, int, int], None]
PANEL_BYTES = 2**13  # a row of a panel; its k rows of sums stay in cache
ROWS = 4  # rows of the tensor that are multiplied at once along the last mode


@dataclass(frozen=True)
class Layout:
    """A product as the kernel sees it: rank × size weights times size × columns reals."""

    rank: int
    size: int
    columns: int
    parts: int  # 2 if neighbouring reals are one complex number
    itemsize: int
    lanes: int  # reals in a vector register

    @property
    def strip(self) -> int:
        """The columns that are multiplied at once."""
        return 2 * self.lanes

    @property
    def panel_strips(self) -> int:
        """The strips in a unit of work."""
        return min(self.columns // self.strip, PANEL_BYTES // (self.strip * self.itemsize))

    @property
    def panels(self) -> int:
        """The units of work in one matrix of the stack."""
        return -(-(self.columns // self.strip) // self.panel_strips)
