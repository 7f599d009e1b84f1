import socket
import subprocess
import sys

import pytest

from tests.e2e.conftest import started
from tests.support.api import Api, ok, refused
from tests.support.definitions import auto, processor, simple, workflow
from tests.support.processes import ROOT, WAYSTATE, clean_environment, spare_port
from tests.support.stream import joined


def waystate(*arguments, cwd, **env):
    ports = {"WAYSTATE_HTTP_PORT": "0", "WAYSTATE_GRPC_PORT": "0"}
    return subprocess.run(
        [WAYSTATE, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=60,
        cwd=cwd,
        env=clean_environment() | ports | env,
    )


def one_line(done):
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1), done.stderr
    return done.stderr


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
    subprocess.run([*pip, "--target", tmp_path / "installed", ROOT], check=True)
    show_origin = "import waystate_cli.main as m; print(m.__file__); m.main()"
    done = subprocess.run(
        [sys.executable, "-c", show_origin, "demo"],
        capture_output=True,
        text=True,
        cwd=tmp_path / "installed",
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(str(tmp_path))
    assert [line.strip() for line in done.stdout.splitlines() if "It is" in line] == [
        "It is SHIPPED, with a total of 39.80.",
        "It is SHIPPED, with a total of 2988.00.",
        "It is REJECTED, with a total of 48000.00.",
    ]


@pytest.mark.parametrize("option", ["--http-port", "--grpc-port"])
def test_a_port_in_use_is_one_line(tmp_path, option):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        line = one_line(waystate("serve", option, port, cwd=tmp_path))
    assert f"127.0.0.1:{port}: Address already in use" in line
    assert option in line


def test_an_unreachable_broker_or_database_is_one_line(tmp_path):
    nowhere = f"127.0.0.1:{spare_port()}"
    assert f"Kafka at {nowhere}" in one_line(waystate("serve", "--kafka", nowhere, cwd=tmp_path))
    url = f"postgresql://user:secret@{nowhere}/db"
    line = one_line(waystate("serve", "--database", url, cwd=tmp_path))
    assert f"PostgreSQL at {nowhere}" in line
    assert "secret" not in line


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["serve", "engine"], "--kafka and --database"),
        (["serve", "--database", "mysql://x"], "postgresql://"),
        (["serve", "--app", "absent"], "no module absent"),
        (["serve", "--host", "0.0.0.0"], "--insecure"),
        (["serve", "--auth", "jwt"], "WAYSTATE_JWT_SIGNING_KEY_FILE"),
        (["serve", "--tls-cert", "a", "--tls-key", "b"], "for TLS"),
        (["worker", "json"], "has no worker"),
    ],
)
def test_settings_that_cannot_work_are_one_line(tmp_path, arguments, named):
    assert named in one_line(waystate(*arguments, cwd=tmp_path))


async def test_a_data_folder_has_one_server(request, tmp_path):
    async with started(request, "embedded", tmp_path):
        line = one_line(waystate("serve", "--data", tmp_path / "data", cwd=tmp_path))
    assert "another Waystate is using it" in line


async def test_settings_come_from_our_variables_and_from_cyodas(request, tmp_path, tag):
    env = {
        "CYODA_CONTEXT_PATH": "/v2",
        "CYODA_MAX_STATE_VISITS": "3",
        "CYODA_DISPATCH_WAIT_TIMEOUT": "50ms",
        "WAYSTATE_COMMAND_TIMEOUT": "1",
    }
    async with (
        started(request, "embedded", tmp_path, options=(), env=env) as site,
        Api(site.url) as api,
    ):
        api.base_url = f"{site.url}/v2"
        spin = auto("SPIN", "A", criterion=simple("$.spin", "NOT_NULL"))
        model = await api.new_model(workflow(A=[spin, auto("GO", "B", processor("p", tag))]))
        assert "than 3 times" in refused(
            await api.try_create(model, {"spin": 1}), 400, "WORKFLOW_FAILED"
        )
        assert "0.05 s" in refused(await api.try_create(model), 503, "NO_COMPUTE_MEMBER_FOR_TAG")

        key = {"headers": {"Idempotency-Key": "patient"}}
        async with joined(site.dispatchers[0], tag) as stream:
            assert '"patient"' in refused(
                await api.try_create(model, **key), 504, "COMMAND_TIMEOUT"
            )
            _, task = await stream.receive()
            await stream.answer(task)
            assert ok(await api.try_create(model, **key))[0]["entityIds"] == [task["entityId"]]


def test_a_missing_option_is_named_with_its_variable(tmp_path):
    done = waystate("import", "door.json", cwd=tmp_path)
    assert done.returncode == 2
    assert "'--model' (env var: 'WAYSTATE_MODEL')" in done.stderr
