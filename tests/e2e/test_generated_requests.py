import subprocess
import sys
from pathlib import Path

from tests.e2e.conftest import started
from tests.support.definitions import APPROVAL


async def test_schemathesis_finds_no_server_error(request, tmp_path):
    async with started(request, "embedded", tmp_path) as site:
        model = await site.api.new_model(APPROVAL)
        known = f'entityName = "{model}"\nmodelVersion = 1\n'
        (tmp_path / "schemathesis.toml").write_text(f"[parameters]\n{known}")
        done = subprocess.run(  # noqa: ASYNC221
            [
                Path(sys.executable).with_name("schemathesis"),
                *("run", f"{site.url}/openapi.json", "--checks", "not_a_server_error"),
                *("--phases", "examples,fuzzing", "--max-examples", "5", "--seed", "1"),
                *("--exclude-path", "/api/waystate/events"),  # it never ends
            ],
            capture_output=True,
            text=True,
            cwd=tmp_path,
        )
    assert done.returncode == 0, done.stdout[-6000:]
