"""The pydantic models of Treadle's resources and settings.

The CRDs, the schema of the Helm values and the API reference are generated from these models. The
docstring of each field becomes its description in `kubectl explain`. Run `make generate` after you change
one.
"""
