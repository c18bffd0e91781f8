"""What the client raises. Everything here is a ClientError."""

import httpx

from oedclient.models import ErrorDocument, JobInfo
from oedengine.errors import Fault, ProblemError


class ClientError(Exception):
    """The service could not do what was asked."""


class Unavailable(ClientError):
    """The service, or its Redis, stayed away for longer than the client retries. Accepted jobs are safe."""


class ResponseError(ClientError):
    """The service refused the request."""

    def __init__(self, document: ErrorDocument) -> None:
        Exception.__init__(self, document)
        self.document = document
        self.status_code = document.status

    def __str__(self) -> str:
        return self.document.detail


class Unauthorised(ResponseError):
    """The API key is missing or wrong, or the service does not answer to this host name."""


class NotFound(ResponseError):
    """There is no such job under this key."""


class Conflict(ResponseError):
    """The job has no result, or no plan."""


class TooLarge(ResponseError):
    """The request is larger than the service accepts."""


class TooManyJobs(ResponseError):
    """This key has as many unfinished jobs as the service allows."""


class InvalidProblem(ResponseError, ProblemError):
    """The service found faults in the input. Like any ProblemError, it lists them in `errors`."""

    def __init__(self, document: ErrorDocument) -> None:
        super().__init__(document)
        self.errors = [Fault(fault.path, fault.message) for fault in document.errors or []]


class JobError(ClientError):
    """The job has no result."""

    def __init__(self, job: JobInfo) -> None:
        super().__init__(job)
        self.job = job


class JobFailed(JobError):
    def __str__(self) -> str:
        return f"job {self.job.id} failed: {self.job.error}"


class JobCancelled(JobError):
    def __str__(self) -> str:
        return f"job {self.job.id} was cancelled"


class JobTimeout(JobError, TimeoutError):
    """The wait for the result ended. The job goes on."""

    def __str__(self) -> str:
        return f"job {self.job.id} is still {self.job.status}"


_BY_STATUS: dict[int, type[ResponseError]] = {
    401: Unauthorised,
    403: Unauthorised,
    404: NotFound,
    409: Conflict,
    413: TooLarge,
    422: InvalidProblem,
    429: TooManyJobs,
}


def error_of(response: httpx.Response) -> ResponseError:
    try:
        document = ErrorDocument.model_validate_json(response.read())
    except ValueError:
        status, title = response.status_code, response.reason_phrase
        detail = f"{response.url.host} answered {status} {title}; is that an oedengine service?"
        document = ErrorDocument(title=title, status=status, detail=detail)
    return _BY_STATUS.get(response.status_code, ResponseError)(document)
