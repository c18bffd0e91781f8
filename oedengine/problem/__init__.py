"""The problem format: its shapes, its checks, and the files that hold it."""
