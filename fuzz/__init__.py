"""A seeded fuzzer for the parsers: every input must give a result or a ProblemError, quickly and in little memory."""
