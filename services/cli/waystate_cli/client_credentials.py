"""Gets a worker its token."""

import json
import urllib.parse
import urllib.request
from base64 import b64encode
from dataclasses import dataclass, field
from pathlib import Path
from ssl import create_default_context


@dataclass(frozen=True, slots=True)
class ClientCredentials:
    token_url: str
    client_id: str
    secret: str = field(repr=False)
    authority: Path | None

    def __call__(self) -> str:
        pair = ":".join(map(urllib.parse.quote_plus, (self.client_id, self.secret)))
        request = urllib.request.Request(self.token_url, b"grant_type=client_credentials")
        request.add_unredirected_header(
            "Authorization", f"Basic {b64encode(pair.encode()).decode()}"
        )
        context = create_default_context()
        if self.authority:
            context.load_verify_locations(self.authority)
        with urllib.request.urlopen(request, timeout=10, context=context) as response:
            return str(json.load(response)["access_token"])
