"""Compiled leaves over C-ordered arrays and scalars.

Kernels allocate nothing: the caller passes outputs and scratch in. So they need no
reference counts, which makes calls between them cheap, and compiling quick.
"""
