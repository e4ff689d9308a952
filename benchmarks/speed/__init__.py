"""yamafs against the machine's limits and against other file systems, in one run."""
