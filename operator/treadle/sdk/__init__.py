"""The library that handlers are written with. Import its public names from `treadle`.

Importing this package loads only the standard library, so that workers use little memory.
"""
