"""Not part of the test run.

Importing it keeps LSL on loopback, here and in every process started from here.
"""

from tests.support import environment

environment.prepare()
