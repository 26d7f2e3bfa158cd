"""All that reaches into JAX's jaxprs, interpreters and settings, and the C++.

A new version of JAX means reading this folder, and no other.
"""
