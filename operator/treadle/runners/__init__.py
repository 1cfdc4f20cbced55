"""Runners carry out attempts. `interface.py` says what one must do, and `registry.py` lists them."""
