"""The error that users are meant to read."""


class WcrrError(Exception):
    """Bad input or a bad setting. The message names the cause and the remedy, and is shown without a traceback."""
