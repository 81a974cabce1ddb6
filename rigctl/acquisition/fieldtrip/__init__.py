"""Republishes a FieldTrip buffer, through which MEGIN and CTF scanners give out their data, on LSL."""
