"""The command line: config in, calls to the library, files out."""

from squicx.cli.application import main

__all__ = ["main"]
