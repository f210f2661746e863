"""The two kinds of failure that reach a user as a message instead of a traceback."""


class InputError(ValueError):
    """Something the user supplied is wrong. The message names the file, the place and the cause."""


class ToolError(RuntimeError):
    """An outside tool, such as a compiler or an emulator, is missing or has failed."""
