"""The keys of an outside issuer."""

import asyncio
import logging
import math
import time
from typing import Any

import jwt

from waystate.workflow.errors import Code, Refused

_FRESH_S = 300
# Tokens with made-up key ids must not turn into a flood of requests to the issuer.
_AT_MOST_EVERY_S = 5

logger = logging.getLogger("waystate")


class RemoteKeys:
    def __init__(self, issuer: str, url: str) -> None:
        self.issuer = issuer
        self._client = jwt.PyJWKClient(url, cache_jwk_set=False, timeout=5)
        self._keys: dict[str | None, Any] | None = None
        self._tried_at = -math.inf
        self._fetching = asyncio.Lock()

    async def key(self, key_id: str | None) -> Any:
        """None if the issuer has no such key. The last keys serve while it cannot be reached."""
        is_known = key_id in (self._keys or ())
        if not (is_known and self._fetching.locked()):
            async with self._fetching:
                if time.monotonic() - self._tried_at > (_FRESH_S if is_known else _AT_MOST_EVERY_S):
                    await self._fetch()
        if self._keys is None:
            raise Refused(Code.UNAVAILABLE, "the keys of the token's issuer cannot be fetched")
        return self._keys.get(key_id)

    async def _fetch(self) -> None:
        try:
            found = await asyncio.to_thread(self._client.get_signing_keys)
            self._keys = {key.key_id: key.key for key in found if key.key_type == "RSA"}
        except (jwt.PyJWTError, OSError, ValueError) as error:
            logger.warning("the keys of %s cannot be fetched: %s", self.issuer, error)
        self._tried_at = time.monotonic()
