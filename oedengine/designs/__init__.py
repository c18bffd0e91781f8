"""What is read when: a design, the candidate times, and the limits that a design must keep."""
