"""The errors that the library raises on purpose."""


class TomoSARError(Exception):
    """Root of our errors. The message names the item, what was found and what to do."""


class InputError(TomoSARError, ValueError):
    """An input or a setting that cannot be used."""


class CancelledError(TomoSARError):
    """The caller asked the work to stop."""
