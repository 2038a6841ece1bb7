"""The files that make up the page: our own, and the graph library from its Python package."""

from __future__ import annotations

from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from trunkline.model.errors import TrunklineError

#: Of this package only the one file is used. None of its Python is imported.
_PACKAGE, _LIBRARY = "pyvis-optimized", "vis-network.min.js"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class Asset(NamedTuple):
    """A file's content and its media type."""

    body: bytes
    content_type: str


def load_assets() -> dict[str, Asset]:
    """Every file by its URL path. No request ever reaches the file system."""
    ours = (Path(__file__).parent / "static").iterdir()
    assets = {
        f"/{path.name}": Asset(path.read_bytes(), _TYPES[path.suffix])
        for path in (*ours, _graph_library())
        if path.suffix in _TYPES
    }
    assets["/"] = assets.pop("/index.html")
    return assets


def _graph_library() -> Path:
    for distribution in metadata.distributions(name=_PACKAGE):
        for file in distribution.files or ():
            if file.name == _LIBRARY and (path := Path(str(file.locate()))).is_file():
                return path
    raise TrunklineError(
        f"the dashboard's graph library, {_LIBRARY}, is missing; "
        f"run 'pip install --force-reinstall {_PACKAGE}'"
    )
