"""The entry point of the processes that hold a lab. ``Lab.start`` runs it."""

from trunkline.lab.keeper import main

if __name__ == "__main__":
    main()
