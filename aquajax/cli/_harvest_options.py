"""Moved to `_options`."""

from aquajax.cli._options import flag, refuse

__all__ = ["flag", "refuse"]
