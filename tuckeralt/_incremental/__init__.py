"""A model that grows as its data arrives: `Incremental`."""
