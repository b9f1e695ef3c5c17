"""The suite behind scripts/test-origins: everyday work on an origin, bare and through each mode.

It runs as root in namespaces of its own, so no mount or daemon outlives it.
"""
