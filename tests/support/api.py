"""The HTTP API, as the tests call it."""

import asyncio
import json
import uuid

import httpx


class Api(httpx.AsyncClient):
    def __init__(self, url):
        # It speaks plain HTTP, and loading the certificates would be most of some tests' time.
        super().__init__(base_url=f"{url}/api", timeout=60, trust_env=False, verify=False)

    async def import_workflows(self, model, body):
        return await self.post(f"/model/{model}/1/workflow/import", json=body)

    async def new_model(self, *workflows):
        model = f"m{uuid.uuid4().hex[:12]}"
        ok(await self.import_workflows(model, list(workflows)))
        return model

    async def locked_model(self, sample, change_level=None):
        model = f"m{uuid.uuid4().hex[:12]}"
        ok(await self.post(f"/model/import/JSON/SAMPLE_DATA/{model}/1", json=sample))
        ok(await self.put(f"/model/{model}/1/lock"))
        if change_level:
            ok(await self.post(f"/model/{model}/1/changeLevel/{change_level}"))
        return model

    async def try_create(self, model, data=None, **options):
        return await self.post(f"/entity/JSON/{model}/1", json=data or {}, **options)

    async def create(self, model, data=None):
        return ok(await self.try_create(model, data))[0]["entityIds"][0]

    async def fire(self, entity_id, transition, data=None, **options):
        return await self.put(f"/entity/JSON/{entity_id}/{transition}", json=data or {}, **options)

    async def entity(self, entity_id):
        return ok(await self.get(f"/entity/{entity_id}"))

    async def state(self, entity_id):
        return (await self.entity(entity_id))["meta"]["state"]

    async def search(self, model, condition, **params):
        response = await self.post(f"/search/direct/{model}/1", json=condition, params=params)
        assert response.status_code == 200, response.text
        return [json.loads(line) for line in response.content.splitlines()]

    async def audit(self, entity_id, **params):
        """Oldest first."""
        page = ok(await self.get(f"/audit/entity/{entity_id}", params={"limit": 1000} | params))
        return page["items"][::-1]

    async def reaches(self, entity_id, state):
        async def is_there():
            return await self.state(entity_id) == state

        await eventually(is_there)

    async def task_of(self, entity_id):
        """The last one that it was committed to wait for."""
        notes = [item.get("data") or {} for item in await self.audit(entity_id)]
        return [note["taskId"] for note in notes if "taskId" in note][-1]

    async def failed_work(self, entity_id):
        """Waits until it is listed."""

        async def listed():
            items = ok(await self.get("/waystate/failed", params={"limit": 1000}))["items"]
            return next((item for item in items if item.get("entityId") == entity_id), None)

        return await eventually(listed)

    async def stream_events(self, model, after="0"):
        headers = {} if after is None else {"Last-Event-ID": after}
        url = f"/waystate/events?model={model}" if model else "/waystate/events"
        async with self.stream("GET", url, headers=headers) as response:
            async for line in response.aiter_lines():
                if line.startswith("id: "):
                    position = line.removeprefix("id: ")
                elif line.startswith("data: "):
                    yield position, line.removeprefix("data: ")

    async def on_own_connection(self, method, path, body=b"{}", headers=""):
        """For a thousand requests at once, which httpx's pool is too slow for."""
        reader, writer = await asyncio.open_connection(self.base_url.host, self.base_url.port)
        try:
            head = f"{method} /api{path} HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n"
            writer.write(f"{head}{headers}Content-Length: {len(body)}\r\n\r\n".encode() + body)
            answer, separator, content = (await reader.read()).partition(b"\r\n\r\n")
            if not (separator and content):
                raise ConnectionResetError
            return int(answer.split()[1]), json.loads(content)
        finally:
            writer.close()


def ok(response):
    assert response.status_code == 200, response.text
    return response.json()


def refused(response, status, code):
    """Checks that the response is that problem, and returns its detail."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert (problem["status"], problem["properties"]["errorCode"]) == (status, code), problem
    assert problem["detail"].startswith(f"{code}: ")
    return problem["detail"]


async def eventually(check, seconds=30):
    async with asyncio.timeout(seconds):
        while not (found := await check() if asyncio.iscoroutinefunction(check) else check()):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    return found
