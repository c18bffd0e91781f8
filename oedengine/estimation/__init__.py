"""The exact likelihood of whole studies, and what is estimated from it."""
