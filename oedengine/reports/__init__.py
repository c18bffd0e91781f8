"""A result as text, tables, figures and pages. Nothing here solves anything."""
