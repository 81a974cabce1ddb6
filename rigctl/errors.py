"""The ways in which a command can end early. Their messages are written for the operator."""


class Refusal(Exception):
    """The input cannot be used, and nothing was delivered. The message gives the cause and the cure."""


class Failure(Exception):
    """Something broke while working. What was recorded until then is kept."""


class Stopped(BaseException):
    """A person ended the session. Like KeyboardInterrupt, it passes every handler of errors."""
