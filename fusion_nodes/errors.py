"""The one error that users are meant to see."""


class InputError(ValueError):
    """Input, a file or a parameter cannot be used. The text is one line that names the cause."""
