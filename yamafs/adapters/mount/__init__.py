"""yamafs as a local folder, through FUSE."""
