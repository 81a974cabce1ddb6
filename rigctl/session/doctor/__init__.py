"""Tests a rig before anybody sits in it."""
