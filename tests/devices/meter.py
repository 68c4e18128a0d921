"""What crosses between the host and a simulated device."""

from dataclasses import dataclass, field


@dataclass
class Meter:
    reads: list = field(default_factory=list)
    """The entries of each transfer to the host."""
    uploads: list = field(default_factory=list)
    capacity: int = 2**40
    """The bytes of the largest array that the device can hold."""

    def clear(self):
        self.reads.clear()
        self.uploads.clear()


METER = Meter()
