"""Fault runs: the controller as a black box, among switches that fail. See docs/fault-runs.md."""
