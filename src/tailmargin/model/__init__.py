"""The one model that everything trains: a reader, a scorer and a held-out record, with its file.

`model.py` has the class, `readers/` and `scorer.py` its parts, and `file_format.py` what is stored of them.
`loading.py` opens a file or a run, and `released/` reads what earlier releases stored.
"""
