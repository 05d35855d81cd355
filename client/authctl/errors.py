"""The one error type, the same on both sides of the socket."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from authctl.common.codes import Code

# The fix for a fault that needs a closer look. `doctor` itself puts another in its place.
DOCTOR = "authctl doctor"


class Outside(str):
    """A fix that runs another program than authctl, and so also helps a standalone job."""


class AuthctlError(Exception):
    """What went wrong, and the command that fixes it. It never holds a secret."""

    def __init__(
        self, code: Code, message: str, fix: str | None = None, retry_after: float | None = None
    ) -> None:
        super().__init__(code, message, fix, retry_after)
        self.code: Code = code
        self.message = self.cause = message  # `cause` leaves out what `about` puts in front
        self.fix = fix
        self.retry_after = retry_after

    def __str__(self) -> str:
        return f"{self.message}. Run: {self.fix}" if self.fix else self.message

    def has_code(self, *codes: Code) -> bool:
        return self.code in codes

    def for_a_job(self) -> AuthctlError:
        """Return a copy without a fix for the user's daemon, since a job has one of its own."""
        # The sandbox's errors are about the machine, and never about a daemon.
        fix = self.fix if isinstance(self.fix, Outside) or self.code == "sandbox" else None
        return AuthctlError(self.code, self.message, fix, self.retry_after)

    def about(self, subject: str) -> AuthctlError:
        """A copy that says what it concerns, such as a profile or a file."""
        error = AuthctlError(self.code, f"{subject}: {self.message}", self.fix, self.retry_after)
        error.cause = self.message
        return error
