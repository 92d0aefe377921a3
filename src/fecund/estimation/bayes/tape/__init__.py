"""Evaluates a PyTensor graph and its gradient at compiled speed, without compiling that graph.

PyTensor takes half a minute to compile one of our models, and then spends most of a call on the overhead
of small arrays. Once the data are known, a graph is a fixed list of steps on single numbers. So that list is
recorded, and one Numba function, compiled once, plays any such list.
"""
