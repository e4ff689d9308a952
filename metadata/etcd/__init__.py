"""The state in etcd, shared by several daemons. `docs/high-availability.md` lists the keys."""
