"""Several daemons on one state in etcd. Only a daemon with ETCD imports this, and needs the extra."""
