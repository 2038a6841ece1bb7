"""Lets ``python -m trunkline`` stand for the ``trunkline`` command."""

from trunkline.cli.main import main

if __name__ == "__main__":
    main()
