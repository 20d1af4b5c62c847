"""The analytical model of Mor and Carmon (TMLR 2025), and in `cavity` the full theory of the same mixture.

Docstrings cite the LaTeX labels of the paper.
"""
