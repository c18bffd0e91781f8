"""The ways to compute a schedule's value and gain. They know nothing of optimisers."""
