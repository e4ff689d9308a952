"""The daemon's state and its storage. Internal: the public surface is `yamafs.__all__`."""

FORMAT_VERSION = 1
