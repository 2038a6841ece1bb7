"""The files in deploy/monitoring."""

import json
import re
from pathlib import Path

import yaml

FOLDER = Path(__file__).parents[2] / "deploy" / "monitoring"
RULES = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((FOLDER / "grafana.json").read_text())["panels"]


def expressions():
    """The PromQL of every alert and every panel."""
    shown = [target["expr"] for panel in PANELS for target in panel["targets"]]
    return [rule["expr"] for rule in RULES] + [e.replace("$__rate_interval", "1m") for e in shown]


def selectors(expression):
    """Each metric that an expression names, with its label matchers."""
    bare = re.sub(r"\b(by|on) \([^)]*\)|\[\w+\]|\band\b", " ", expression)
    return re.findall(r"\b[a-z_]\w*\b(?!\()(?:\{[^}]*\})?", re.sub(r"\b(max|sum) ", "", bare))
