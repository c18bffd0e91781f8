"""Improving a schedule from its value and gain alone."""
