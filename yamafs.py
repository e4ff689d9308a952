#!/usr/bin/env python3
"""Run the daemon and its console from a checkout."""

from protocol.launch import launch

launch("yamafs.cli")
