"""From a schedule to whole readings that a laboratory can carry out."""
