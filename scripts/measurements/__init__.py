"""The measurements behind the manual's figures, which `scripts/measure` runs.

Each name in `main.NAMES` is a module or a folder here, which defines a `MEASUREMENT`.
"""
