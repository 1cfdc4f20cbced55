"""Decides which failed requests to retry, and converts the others to the client's exceptions."""

from http import HTTPStatus

from treadle.client.errors import ForbiddenError, InvalidError, TaskError, UnavailableError
from treadle.kube.client import ApiError, ConflictError, KindMissingError, KubeError


def is_retryable_error(error: KubeError) -> bool:
    """Returns whether the error is a lost connection, a conflict or a temporary failure of the server."""
    if not isinstance(error, ApiError) or isinstance(error, ConflictError):
        return True
    return error.is_transient or (error.status >= 500 and not error.too_large)


def to_task_error(error: KubeError) -> TaskError:
    """Returns the client's exception for a failed request."""
    if isinstance(error, ApiError) and error.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return ForbiddenError(str(error))
    if isinstance(error, KindMissingError):
        return UnavailableError(f"The API server has no Task resource ({error}). Is Treadle installed?")
    if is_retryable_error(error):
        return UnavailableError(f"The API server kept failing: {error}")
    return InvalidError(str(error))
