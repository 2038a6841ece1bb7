"""Serves what a coordinator shows over HTTP."""

from __future__ import annotations

import asyncio

from trunkline.coordinator.office import Office
from trunkline.model.config import Config
from trunkline.runtime.ports import serve_metrics


async def serve_monitoring(office: Office, config: Config, name: str) -> None:
    """Serve until cancelled."""
    serve_metrics(config.coordinators[name].metrics, f"coordinators.{name}.metrics")
    await asyncio.Future()
