"""The solver's inner loops. The functions here run once, to write LLVM IR; see `code.py`."""
