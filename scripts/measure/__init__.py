"""The programs behind scripts/benchmark and scripts/scale.

They run as root in namespaces of their own, so no mount or daemon outlives them.
"""
