"""Reading problems, schedules and data from JSON, YAML, TOML and tables."""
