"""The state in etcd, shared by several daemons. `docs/formats.md` lists the keys."""
