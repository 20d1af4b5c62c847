"""The analytical model of Mor and Carmon (TMLR 2025). Docstrings cite the LaTeX labels of the paper."""
