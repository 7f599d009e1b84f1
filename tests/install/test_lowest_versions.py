"""The product works on the lowest versions that pyproject.toml allows."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version
from uv import find_uv_bin

from tests.support.api import ok
from tests.support.processes import ROOT, Process, clean_environment, spare_port
from tests.support.provider import SigningKey, running_provider

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
REQUIREMENTS = [Requirement(text) for text in PROJECT["project"]["dependencies"]]

_IMPORT_EVERYTHING = """
import importlib, pkgutil, sys
for package in sys.argv[1:]:
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, package + "."):
        if module.name != "waystate.testing":  # it needs pytest
            print(importlib.import_module(module.name).__file__)
"""


def lowest(requirement):
    [bound] = [one.version for one in requirement.specifier if one.operator == ">="]
    return bound


def run(*command, cwd, check=True):
    env = clean_environment()
    for name in ("PYTHONPATH", "PIP_CONSTRAINT", "UV_CONSTRAINT"):
        env.pop(name, None)
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, cwd=cwd, env=env)
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The bin folder of a fresh environment."""
    folder = tmp_path_factory.mktemp("lowest")
    run(sys.executable, "-m", "venv", "--without-pip", folder, cwd=folder)
    python = folder / "bin/python"
    # uv lowers only what it is asked for by name, so the project's needs are named too.
    by_uv = [find_uv_bin(), "pip", "install", "--python", python, "--resolution", "lowest-direct"]
    # A later Python gets the lowest versions that have wheels for it.
    by_uv += [f"--only-binary={one.name}" for one in REQUIREMENTS]
    if run(*by_uv, "-r", ROOT / "pyproject.toml", ROOT, cwd=folder, check=False).returncode:
        # uv does not read pip's settings, which may be the only way to an index.
        run(python, "-m", "ensurepip", cwd=folder)
        pins = [f"{one.name}=={lowest(one)}" for one in REQUIREMENTS]
        run(python, "-m", "pip", "install", "--no-compile", *pins, ROOT, cwd=folder)
    return folder / "bin"


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the bounds are for the oldest Python")
def test_each_bound_is_the_version_installed(installed):
    """Or a bound would name a version that is never tried."""
    listed = run(find_uv_bin(), "pip", "freeze", "--python", installed / "python", cwd=installed)
    pairs = (line.split("==") for line in listed.stdout.splitlines() if "==" in line)
    found = {canonicalize_name(name): Version(version) for name, version in pairs}
    bounds = {canonicalize_name(one.name): Version(lowest(one)) for one in REQUIREMENTS}
    assert {name: found[name] for name in bounds} == bounds


def test_every_module_imports_without_a_warning(installed):
    packages = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    names = [Path(package).name for package in packages]
    done = run(installed / "python", "-c", _IMPORT_EVERYTHING, *names, cwd=installed)
    assert os.path.commonpath(done.stdout.splitlines()).endswith("site-packages")
    assert done.stderr == ""


def test_the_demo_runs(installed):
    done = run(installed / "waystate", "demo", cwd=installed)
    assert "TRANSITION_MAKE" in done.stdout and done.stderr == ""


def test_help_is_shown(installed):
    assert "serve" in run(installed / "waystate", "--help", cwd=installed).stdout
    assert "--http-port" in run(installed / "waystate", "serve", "--help", cwd=installed).stdout


def test_it_serves_with_tokens_metrics_and_traces(installed, tmp_path):
    key, port = SigningKey("EdDSA", "key"), spare_port()
    command = [installed / "waystate", "serve", "--http-port", port, "--grpc-port", spare_port()]
    with running_provider() as provider:
        provider.publish(provider.url, [key.jwk()])
        provider.answers["/v1/traces"] = b""
        env = {"WAYSTATE_AUTH": "jwt", "WAYSTATE_JWKS_ISSUER": provider.url}
        env["WAYSTATE_OTLP_ENDPOINT"] = provider.url
        claims = {"iss": provider.url, "sub": "ada", "caas_org_id": "t", "scopes": "ROLE_ADMIN"}
        server = Process(command, tmp_path / "log", ready="ready: ", env=env, cwd=tmp_path).start()
        try:
            server.wait_until_ready()
            with httpx.Client(
                base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60
            ) as http:
                assert http.get("/api/model/").status_code == 401
                http.headers["Authorization"] = f"Bearer {key.token(claims)}"
                ok(http.post("/api/model/import/JSON/SAMPLE_DATA/order/1", json={"total": 1}))
                assert "waystate_" in http.get("/metrics").text
        finally:
            assert server.stop() == 0
        assert "/v1/traces" in provider.asked and "Traceback" not in server.output
