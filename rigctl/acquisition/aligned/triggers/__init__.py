"""Finds the trigger channel, works out from its samples how it carries its codes, and reads them."""
