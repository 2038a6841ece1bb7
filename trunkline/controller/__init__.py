"""The domain controller: discovers, learns and measures, and programs its own switches."""
