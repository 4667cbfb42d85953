"""Explicit closure quantities: triangles, quadrangles and longer loops, listed one by one."""
