"""The DataNode: a store of slots, served over TCP. Internal: the public surface is `yamafs.__all__`."""
