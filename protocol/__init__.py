"""What all yamafs processes agree on. Internal: the public surface is `yamafs.__all__`."""
