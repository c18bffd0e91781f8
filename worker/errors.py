"""What stops the service, or its store, from doing what was asked."""


class CannotStart(Exception):
    """A part of the service cannot start, through no fault of the input."""


class StoreError(Exception):
    """The store did not do what was asked."""


class Unavailable(StoreError):
    """Redis is away. The operation may or may not have happened, and is safe to repeat."""


class Unusable(Unavailable):
    """Redis answers, but will not serve until its operator acts. The message gives the cause and the remedy."""


class NoSuchJob(StoreError):
    """The job does not exist, or belongs to another key."""


class KeyReused(StoreError):
    """The idempotency key belongs to a different request."""


class TooManyJobs(StoreError):
    """The owner has as many unfinished jobs as the settings allow."""


class StoreFull(StoreError):
    """Redis is close to its maxmemory."""
