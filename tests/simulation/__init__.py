"""The real deciding code of the daemon and the DataNodes, on a simulated clock, network and disks."""
