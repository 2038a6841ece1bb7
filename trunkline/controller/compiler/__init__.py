"""The pipeline compiler: pure functions from view and plan to table entries.

A switch's tables are the union of sections that share no entry. Each section is a function of few
inputs, so a change recompiles only the sections that it concerns.
"""
