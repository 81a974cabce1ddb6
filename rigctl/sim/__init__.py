"""Stands in for the devices, the participant and the amplifier.

Nothing on the path of a real session imports it.
"""
