"""The Python client of the oedengine service."""

from oedclient.client import Client, Job
from oedclient.errors import (
    ClientError,
    Conflict,
    InvalidProblem,
    JobCancelled,
    JobFailed,
    JobTimeout,
    NotFound,
    ResponseError,
    TooLarge,
    TooManyJobs,
    Unauthorised,
    Unavailable,
)
from oedclient.models import JobInfo

__all__ = [
    "Client",
    "ClientError",
    "Conflict",
    "InvalidProblem",
    "Job",
    "JobCancelled",
    "JobFailed",
    "JobInfo",
    "JobTimeout",
    "NotFound",
    "ResponseError",
    "TooLarge",
    "TooManyJobs",
    "Unauthorised",
    "Unavailable",
]
