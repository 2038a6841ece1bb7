"""Runs the named benchmarks, or all of them.

A benchmark is a module with a function ``run(arguments)``, which prints its figures with
`benchmarks.figures` and returns whether its targets hold. For options of its own it also has
``add_arguments(parser)``.
"""

from __future__ import annotations

import argparse
import sys
from importlib import import_module
from importlib.util import find_spec

from benchmarks.figures import hardware
from trunkline.model.errors import InputError, TrunklineError

NAMES = ("planner", "peers", "failover", "large-lab", "control-plane", "soak")


def main() -> int:
    """Return 0 if every target holds, 1 if one is missed or a run fails, and 2 for bad input."""
    paths = {name: f"benchmarks.{name.replace('-', '_')}" for name in NAMES}
    modules = {name: import_module(path) for name, path in paths.items() if find_spec(path)}
    parser = argparse.ArgumentParser("python -m benchmarks", description="Run benchmarks.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(modules)}")
    for name, module in modules.items():
        if hasattr(module, "add_arguments"):
            module.add_arguments(parser.add_argument_group(name))
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in modules:
            parser.error(f"there is no benchmark {name!r}; choose from {', '.join(modules)}")

    print(hardware())
    missed = []
    for name in arguments.names or modules:
        print(f"\n== {name} ==", flush=True)
        try:
            if not modules[name].run(arguments):
                missed.append(name)
        except TrunklineError as error:
            print(f"{name}: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
    print(f"\nTargets missed in: {', '.join(missed)}" if missed else "\nEvery target holds.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
