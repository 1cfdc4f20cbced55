"""Runners carry out attempts. `interface.py` defines their interface, and `registry.py` lists them."""
