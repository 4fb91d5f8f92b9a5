"""Asking the Hugging Face Hub which commit a revision is, with patience for a bad moment."""

import logging
import time
from typing import Literal

from rredcot.errors import RredcotError

log = logging.getLogger(__name__)

# For each try, the seconds to wait before it and the seconds that its reply may take.
_TRIES = ((0.0, 5.0), (1.0, 10.0), (3.0, 10.0))
_LONGEST_WAIT = 30


class HubError(RredcotError):
    """`cause` is a few words, for a caller that has a cache or a better fix to offer."""

    def __init__(self, repo: str, cause: str, fix: str) -> None:
        super().__init__(f"Cannot get {repo} from the Hugging Face Hub: {cause}. {fix}.")
        self.cause = cause


def resolve_commit(
    repo: str, revision: str | None = None, *, kind: Literal["model", "dataset"] = "model"
) -> str:
    """Return the commit of a branch, tag or commit; None is the default branch.

    Timeouts, broken connections, 408, 429 and 5xx are tried again. All else fails at once.
    """
    from huggingface_hub import HfApi, constants
    from huggingface_hub.errors import HfHubHTTPError, HFValidationError, RevisionNotFoundError

    if constants.HF_HUB_OFFLINE:
        raise HubError(repo, "HF_HUB_OFFLINE is set", "Unset it, or use a local copy")
    cause, asked_to_wait = "", 0
    for pause, timeout in _TRIES:
        if cause:
            log.info("The Hub did not answer for %s (%s). Trying again.", repo, cause)
        time.sleep(max(pause, min(asked_to_wait, _LONGEST_WAIT)))
        try:
            info = HfApi().repo_info(repo, revision=revision, repo_type=kind, timeout=timeout)
        except HFValidationError:
            raise HubError(repo, "that is not a Hub id", "Write it as owner/name") from None
        except RevisionNotFoundError:
            raise HubError(repo, f"it has no revision {revision}", "Correct `revision`") from None
        except HfHubHTTPError as error:
            status, wait = error.response.status_code, error.response.headers.get("Retry-After", "")
            cause, asked_to_wait = f"HTTP {status}", int(wait) if wait.isdecimal() else 0
            if status < 500 and status not in (408, 429):
                fix = "Check the name, and run `hf auth login` if it is private or gated"
                raise HubError(repo, cause, fix) from None
        except Exception as error:  # The HTTP client, and so its errors, vary with the version.
            cause = f"{type(error).__name__}: {' '.join(str(error).split()):.100}"
        else:
            if info.sha:
                return info.sha
            cause = "its reply names no commit"
    raise HubError(repo, f"{cause}, after {len(_TRIES)} tries", "Check the connection")
