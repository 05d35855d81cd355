"""Spend a refresh token, with a note in the store from which a lost login can be explained."""

import contextlib

from authctl.errors import DOCTOR, AuthctlError
from authctld.base.secret import Secret
from authctld.credentials.kinds.kind import Kind, Renewal
from authctld.credentials.kinds.records import RotationNote
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.oauth.tokens import Failed, Refused, Tokens

_DOUBTS = {
    "killed": "the daemon was killed during an earlier refresh, before it could save the new token",
    "lost": "the reply to an earlier refresh was lost, and the new token with it",
}


def postponed(cause: AuthctlError) -> AuthctlError:
    message = f"the login was not renewed, because a new one could not be saved: {cause.message}"
    return AuthctlError("retrying", message, DOCTOR)


class Rotation:
    """Whoever calls `spend` deletes the profile's note once the new tokens are saved."""

    def __init__(self, kind: Kind, endpoint: Endpoint, tokens: Tokens) -> None:
        assert tokens.refresh is not None
        self._name, self._fix = kind.profile.name, kind.describe().fix
        self._again = f"authctl refresh -p {self._name}"
        self._notes = kind.context.records.rotations
        self._endpoint, self._tokens = endpoint, tokens
        # A corrected client id or URL deserves another try.
        parts = (tokens.refresh.reveal(), endpoint.client_id, endpoint.url)
        self._of = Secret("\n".join(parts)).fingerprint()

    def trouble(self) -> AuthctlError | None:
        """`needs_login` after a refusal; `retrying` while it is unknown if the token is spent."""
        note = self._note()
        if note.get("refused"):
            return self._refused(note)
        if note["doubt"]:
            return AuthctlError("retrying", "an earlier refresh did not finish", self._again)
        return None

    async def spend(self, renewal: Renewal, *, needs_store: bool) -> Tokens:
        """`needs_store`: the new tokens go there, so it must work unless they cannot wait."""
        if (note := self._note()).get("refused") and not renewal.requested:
            raise self._refused(note)
        doubt = note["doubt"]
        renewal.no_way_back()
        try:
            # "killed" is true if this is the last thing that we write.
            await self._notes.commit({self._name: {"of": self._of, "doubt": doubt or "killed"}})
        except AuthctlError as error:
            if needs_store and not renewal.urgent:
                raise postponed(error) from None
        try:
            return await self._endpoint.refresh(self._tokens)
        except Refused as refused:
            raise self._refused(await self._write(doubt, str(refused))) from None
        except Failed as failed:
            await self._write(doubt or ("lost" if failed.unsure else None))
            raise failed.retrying(self._name) from None

    def _refused(self, note: RotationNote) -> AuthctlError:
        message = f"the server refused the refresh token ({note['refused']})"
        if doubt := _DOUBTS.get(note["doubt"] or ""):
            message += f": {doubt}"
        elif not self._endpoint.provider:  # another issuer's rules may depend on place or time
            message += f". `{self._again}` asks once more"
        return AuthctlError("needs_login", message, self._fix)

    def _note(self) -> RotationNote:
        note = None if self._notes.locked else self._notes.get(self._name)
        return note if note and note["of"] == self._of else {"of": self._of, "doubt": None}

    async def _write(self, doubt: str | None, refused: str | None = None) -> RotationNote:
        note: RotationNote = {"of": self._of, "doubt": doubt, "refused": refused}
        # Claude Code's login does not need the store, so it is renewed while that is locked.
        with contextlib.suppress(AuthctlError):
            await self._notes.keep({self._name: note})
        return note
