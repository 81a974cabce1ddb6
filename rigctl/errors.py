"""The two ways a command can go wrong. Their messages are written for the operator."""


class Refusal(Exception):
    """The input cannot be used, and nothing was delivered. The message gives the cause and the cure."""


class Failure(Exception):
    """Something broke while working."""
