"""Instruments and faults for the benchmarks that run on real Open vSwitch."""
