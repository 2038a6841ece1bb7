"""Emulated networks on Mininet and Open vSwitch, with traffic and faults."""
