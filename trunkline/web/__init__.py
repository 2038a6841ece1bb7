"""The read-only dashboard: an HTTP server over a ``Source``, and the page in ``static``."""
