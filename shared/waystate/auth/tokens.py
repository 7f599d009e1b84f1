"""Checks RS256 tokens that carry Cyoda's claims."""

import time
from typing import Any

import jwt

from waystate.auth import Caller
from waystate.auth.issuer import Issuer
from waystate.auth.jwks import RemoteKeys
from waystate.workflow.errors import Code, Refused
from waystate.workflow.names import checked_name
from waystate.workflow.rules import EVERY_ROLE

_CLOCK_SKEW_S = 30
# A signature costs more to check than a write to make, so a good token is trusted for a while.
_TRUSTED_S = 60
_MAX_TRUSTED = 10_000
_MAX_ROLES = 256


class TokenAuthenticator:
    def __init__(
        self, own: Issuer | None, outside: RemoteKeys | None, audience: str | None
    ) -> None:
        self._own = own
        self._outside = outside
        self._audience = audience
        self._trusted: dict[str, tuple[float, Caller]] = {}

    async def caller(self, authorization: str | None) -> Caller:
        if (known := self._trusted.get(authorization or "")) and time.time() < known[0]:
            return known[1]
        scheme, _, token = (authorization or "").partition(" ")
        if authorization is None or scheme.lower() != "bearer":
            raise Refused(Code.UNAUTHORIZED, "send a token, as Authorization: Bearer TOKEN")
        try:
            claims = await self._verified(token.strip())
            caller = _caller_of(claims)
        except (jwt.PyJWTError, ValueError, RecursionError, OverflowError) as error:
            raise Refused(Code.UNAUTHORIZED, f"the token is not valid: {error}") from None
        if len(self._trusted) >= _MAX_TRUSTED:
            self._trusted.clear()
        self._trusted[authorization] = (min(time.time() + _TRUSTED_S, int(claims["exp"])), caller)
        return caller

    async def _verified(self, token: str) -> dict[str, Any]:
        key_id = jwt.get_unverified_header(token).get("kid")
        said_issuer = jwt.decode(token, options={"verify_signature": False}).get("iss")
        key = issuer = None
        if self._own and key_id == self._own.key_id:
            key, issuer = self._own.public_key, self._own.name
        elif self._outside and said_issuer == self._outside.issuer:
            key, issuer = await self._outside.key(key_id), self._outside.issuer
        if key is None:
            raise ValueError("its key is not one that this server trusts")
        return jwt.decode(
            token,
            key,
            ["RS256"],
            {"require": ["exp", "iat", "iss"], "verify_aud": bool(self._audience)},
            audience=self._audience,
            issuer=issuer,
            leeway=_CLOCK_SKEW_S,
        )


def _caller_of(claims: dict[str, Any]) -> Caller:
    def name(claim: str, value: object) -> str:
        try:
            return checked_name(value if isinstance(value, str) else "")
        except ValueError:
            raise ValueError(f"its claim {claim} is missing or is not a name") from None

    roles = claims.get("user_roles") or claims.get("scopes") or []
    roles = roles.split() if isinstance(roles, str) else roles
    if not isinstance(roles, list) or len(roles) > _MAX_ROLES:
        raise ValueError(f"its roles are not a list of at most {_MAX_ROLES}")
    return Caller(
        name("caas_org_id", claims.get("caas_org_id")),
        name("caas_user_id or sub", claims.get("caas_user_id") or claims.get("sub")),
        tuple(name("for roles", role) for role in roles if role != EVERY_ROLE),
    )
