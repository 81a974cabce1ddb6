"""The application.

Its interface is the `rigctl` command and its files, and no Python name in it is public.
"""

__all__: list[str] = []
