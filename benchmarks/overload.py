"""One tenant floods an embedded server, and another goes on writing."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import servers
from load import load

_HERE = Path(__file__).parent
_ORDER = (_HERE / "order.json").read_text().strip()
_SECONDS = 15


def main() -> None:
    tokens = servers.Tokens()
    with servers.embedded("--auth", "jwt", env=tokens.env) as server, ThreadPoolExecutor() as pool:
        print(
            "| Clients | Requests/s | Writes/s | Peak MB | The other's median ms | Its worst ms |"
        )
        print("|--:" * 6 + "|")
        workflow = (_HERE / "order-workflow.json").read_bytes()
        for tenant in ("loud", "quiet"):
            with servers.client(server, tokens.of(tenant)) as client:
                client.post("/model/order/1/workflow/import", content=workflow).raise_for_status()
        for clients in (64, 640, 6400):
            arguments = ["order", _ORDER]
            flood = pool.submit(
                load,
                server.url,
                "lifecycle.lua",
                arguments,
                _SECONDS,
                clients,
                tokens.of("loud"),
                may_fail=True,
            )
            peak, waits = 0.0, []
            with servers.client(server, tokens.of("quiet")) as quiet:
                while not flood.done():
                    response = quiet.post("/entity/JSON/order/1", content=_ORDER).raise_for_status()
                    waits.append(response.elapsed.total_seconds() * 1000)
                    peak = max(peak, server.megabytes() or 0)
                    time.sleep(0.1)
            done = flood.result()
            rates = (done.writes / done.seconds, (done.writes - done.failed) / done.seconds)
            cells = (clients, *rates, peak, statistics.median(waits), max(waits))
            print(f"| {' | '.join(f'{cell:,.0f}' for cell in cells)} |")


if __name__ == "__main__":
    main()
