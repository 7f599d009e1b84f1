"""The settings for tokens. They come from the environment alone, as a command line is public."""

import os
from pathlib import Path
from urllib.parse import urlsplit

from waystate.auth import Authenticator, Caller
from waystate.auth.issuer import Client, Issuer
from waystate.auth.jwks import RemoteKeys
from waystate.auth.tokens import TokenAuthenticator
from waystate.messages.ids import DEFAULT_TENANT, ROLE_ADMIN, ROLE_M2M
from waystate.workflow.errors import CannotStart
from waystate_cli.settings import is_loopback


def tokens_from_environment() -> tuple[Authenticator, Issuer | None]:
    audience = _setting("JWT_AUDIENCE")
    own, outside = _own_issuer(audience), _outside_issuer()
    if not (own or outside):
        raise CannotStart("--auth jwt needs WAYSTATE_JWT_SIGNING_KEY_FILE or WAYSTATE_JWKS_URL")
    return TokenAuthenticator(own, outside, audience), own


def _own_issuer(audience: str | None) -> Issuer | None:
    key, client = _secret("JWT_SIGNING_KEY"), _client()
    lifetime = _setting("JWT_EXPIRY_SECONDS") or "3600"
    if not (lifetime.isdecimal() and int(lifetime)):
        raise CannotStart("WAYSTATE_JWT_EXPIRY_SECONDS must be a whole number above zero")
    if key is None and client is not None:
        raise CannotStart("the bootstrap client needs WAYSTATE_JWT_SIGNING_KEY_FILE for its tokens")
    return (
        Issuer(key, _setting("JWT_ISSUER") or "cyoda", audience, int(lifetime), client)
        if key
        else None
    )


def _client() -> Client | None:
    client_id, secret = _setting("BOOTSTRAP_CLIENT_ID"), _secret("BOOTSTRAP_CLIENT_SECRET")
    if client_id is None and secret is None:
        return None
    if client_id is None or secret is None:
        raise CannotStart("set both WAYSTATE_BOOTSTRAP_CLIENT_ID and its _SECRET, or neither")
    roles = _setting("BOOTSTRAP_ROLES") or f"{ROLE_ADMIN},{ROLE_M2M}"
    caller = Caller(
        _setting("BOOTSTRAP_TENANT_ID") or DEFAULT_TENANT,
        _setting("BOOTSTRAP_USER_ID") or "admin",
        tuple(filter(None, map(str.strip, roles.split(",")))),
    )
    return Client.with_secret(client_id, secret, caller)


def _outside_issuer() -> RemoteKeys | None:
    url = _setting("JWKS_URL")
    if url is None:
        return None
    parts = urlsplit(url)
    if parts.scheme != "https" and not (
        parts.scheme == "http" and is_loopback(parts.hostname or "")
    ):
        raise CannotStart("WAYSTATE_JWKS_URL must use https, unless it is on this machine")
    if (issuer := _setting("JWKS_ISSUER")) is None:
        raise CannotStart("WAYSTATE_JWKS_URL needs WAYSTATE_JWKS_ISSUER, the `iss` of its tokens")
    return RemoteKeys(issuer, url)


def _setting(name: str) -> str | None:
    return os.environ.get(f"WAYSTATE_{name}") or os.environ.get(f"CYODA_{name}") or None


def _secret(name: str) -> str | None:
    """Taken out of the environment, so that no child process or crash report has it."""
    given, file = _setting(name), _setting(f"{name}_FILE")
    for prefix in ("WAYSTATE", "CYODA"):
        os.environ.pop(f"{prefix}_{name}", None)
    try:
        return Path(file).read_text().strip() or None if file else given
    except (OSError, UnicodeDecodeError) as error:
        raise CannotStart(
            f"cannot read WAYSTATE_{name}_FILE: {type(error).__name__}: {file}"
        ) from None
