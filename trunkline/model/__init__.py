"""The frozen types that every other package speaks in. Imports nothing else of Trunkline."""
