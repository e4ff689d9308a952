#!/usr/bin/env python3
"""Run a DataNode from a checkout."""

from protocol.launch import launch

launch("datanode.cli")
