"""Claude Code's login, borrowed. Its refresh token never enters our store."""

import contextlib
import os
from pathlib import Path
from typing import Any

import trio

from authctl.errors import DOCTOR, AuthctlError
from authctld.accounts.account import Account, noted_account
from authctld.api.issuers import PROVIDERS
from authctld.base import urls
from authctld.base.claude_code import config_dir, delegate, find_claude, folder_of, places_of_claude
from authctld.config import fields
from authctld.config.schema import Profile
from authctld.credentials.kinds.claude_code.credentials import keychain_file
from authctld.credentials.kinds.claude_code.login import FIX, ClaudeLogin
from authctld.credentials.kinds.kind import Context, Credential, Description, Kind, Renewal, Spec
from authctld.credentials.kinds.rotation import Rotation
from authctld.credentials.oauth.tokens import Tokens

# Claude Code refreshes 300 s ahead. Asked any sooner, it would do nothing.
_DELEGATE_MARGIN = 295.0
_KEYS = {
    "refresh": fields.one_of("direct", "delegate", "follow"),
    "client_id": fields.text,
    "token_url": urls.secure_url,
    "config_dir": fields.claude_folder,
}


def _complete(**options: Any) -> dict[str, Any]:
    if options.get("refresh") == "direct" and "client_id" not in options:
        raise ValueError('needs client_id for refresh = "direct"')
    return options


class ClaudeCode(Kind):
    spec = Spec(fields.Table(_KEYS, _complete), auto_rank=2)
    _account: Account | None = None

    def __init__(self, profile: Profile, context: Context) -> None:
        super().__init__(profile, context)
        told = config_dir(profile.options.get("config_dir"))
        self._note = (folder_of(told) if told else Path.home()) / ".claude.json"
        self._login = context.kept(folder_of(told), lambda: ClaudeLogin(told, context))
        self._login.config_dir = told  # an edit may have changed only its spelling
        self._token_url = profile.options.get("token_url", PROVIDERS["claude"].token_url)

    def describe(self) -> Description:
        usual, mode = super().describe(), self._mode()
        return usual._replace(
            fix=FIX,
            token_url=self._token_url,
            scheme="oauth",
            subscription=True,
            margin=_DELEGATE_MARGIN if mode == "delegate" else usual.margin,
            details={"refresh": mode, "config_dir": str(self._login.path.parent)},
        )

    async def load(self) -> Credential:
        self._account = await trio.to_thread.run_sync(noted_account, self._note, self._account)
        return self._from(await self._login.read())

    async def renew(self, renewal: Renewal) -> Credential:
        login = self._login
        if login.unsaved:
            raise AuthctlError("retrying", login.unsaved.message, login.unsaved.fix)
        if self._mode() != "direct":
            return self._from(await self._delegate(renewal))
        tokens = await login.rotate(
            self.profile.name,
            renewal.old.secret if renewal.old else None,
            lambda found: self._rotation(found).spend(renewal, needs_store=False),
        )
        if not login.unsaved:
            with contextlib.suppress(AuthctlError):  # the store may be locked
                await self.context.records.rotations.keep({self.profile.name: None})
        return self._from(tokens)

    async def _delegate(self, renewal: Renewal) -> Tokens:
        login, old = self._login, await self._login.read()

        async def has_changed() -> bool:
            with contextlib.suppress(AuthctlError):
                return (await login.read()).access != old.access
            return True

        # After a 401 too: it renews only what is due.
        if old.expiry.remaining(self.context.clock()) <= _DELEGATE_MARGIN + 1:
            renewal.no_way_back()  # a machine that is shutting down would end what we left behind
            await delegate(login.config_dir, self.context.config.current.network, has_changed)
            if not await has_changed():
                raise AuthctlError("retrying", "`claude` did not renew the login", DOCTOR)
        return await login.read()

    def watched(self) -> list[Path]:
        paths = [self._login.path, *filter(os.path.exists, [keychain_file()])]
        if self._login.tokens:
            paths += [self._note, *(places_of_claude() if self._is_stranded() else ())]
        return paths

    def trouble(self) -> AuthctlError | None:
        login, tokens, mode = self._login, self._login.tokens, self._mode()
        if (known := login.unsaved or login.unreadable) or not (tokens and tokens.refresh):
            return known
        if mode == "direct":
            return self._rotation(tokens).trouble()
        is_due = tokens.expiry.remaining(self.context.clock()) <= _DELEGATE_MARGIN
        return self._not_renewed() if self._is_stranded() or (mode == "follow" and is_due) else None

    def _mode(self) -> str:
        options = self.profile.options
        mode: str = options.get("refresh", "direct" if "client_id" in options else "delegate")
        # A pair that we could not write back would be lost, and we never write to the Keychain.
        if mode == "delegate" or (mode == "direct" and self._login.in_keychain):
            return "delegate" if find_claude() else "follow"
        return mode

    def _is_stranded(self) -> bool:
        """Say whether the login is meant to be renewed, and nothing here can."""
        return self._mode() == "follow" != self.profile.options.get("refresh")

    def _not_renewed(self) -> AuthctlError:
        """Say why a login that is only followed will stop working, and what keeps it alive."""
        message, fix = "its token is about to expire, and only Claude Code may renew it", "claude"
        if self._is_stranded():
            message = "nothing can renew it. Put `claude` on the daemon's PATH"
            if not self._login.in_keychain:
                message += ", or set a client_id"
                fix = f"authctl set {self.profile.name} client_id=ID"
                fix += " refresh=direct" * ("refresh" in self.profile.options)
        return AuthctlError("not_renewable", message, fix)

    def _from(self, tokens: Tokens) -> Credential:
        renews = self._mode() != "follow" and tokens.refresh is not None
        about = self.describe()._replace(
            renews=renews,
            others_renew=tokens.refresh is not None,
            fix=(tokens.refresh and not renews and self._not_renewed().fix) or FIX,
            account=self._account,
            plan=tokens.plan,
            login_ends=tokens.login_ends,
        )
        return self._credential(tokens.access, tokens.expiry, about)

    def _rotation(self, tokens: Tokens) -> Rotation:
        name, client_id = self.profile.name, self.profile.options["client_id"]
        endpoint = self.context.issuer(name, self._token_url, client_id, provider="claude")
        return Rotation(self, endpoint, tokens)
