"""Short ways to write vNext's components, and to call the instance API."""

from tests.support.api import ok


def flow(*states, start=None, **more):
    """The first state is the initial one."""
    first = states[0] | {"stateType": 1}
    start = {"key": "start", "target": first["key"]} | (start or {})
    return {"type": "F", "startTransition": start, "states": [first, *states[1:]]} | more


def state(key, *transitions, **more):
    return {"key": key, "stateType": 2, "transitions": list(transitions)} | more


def finish(key, **more):
    return state(key, stateType=3, **more)


def go(key, target, **more):
    return {"key": key, "target": target, "triggerType": 0} | more


def auto(key, target, rule=None, **more):
    return go(key, target, triggerType=1, rule={"expression": rule}, **more)


def ref(key, version="1"):
    return {"key": key, "version": version}


def task(key, order=1, **mapping):
    return {"order": order, "task": ref(key), "mapping": mapping}


def mapping(**output):
    return {"mapping": {"output": output}}


def problem(response, status, code):
    assert response.status_code == status, response.text
    assert response.json()["code"] == code, response.text
    return response.json()


class Domain:
    def __init__(self, api, name):
        self.api, self.name = api, name

    def path(self, flow, *rest):
        return "/".join([f"/v1/{self.name}/workflows/{flow}/instances", *rest])

    async def draft(self, kind, key, attributes, **envelope):
        body = {"key": key, "attributes": attributes} | envelope
        return await self.api.post(self.path(f"sys-{kind}", "start"), json=body)

    async def manage(self, kind, key, transition, body=None):
        path = self.path(f"sys-{kind}", key, "transitions", transition)
        return await self.api.patch(path, json=body)

    async def try_publish(self, kind, key, attributes):
        ok(await self.draft(kind, key, attributes))
        return await self.manage(kind, key, "activate")

    async def publish(self, kind, key, attributes):
        ok(await self.try_publish(kind, key, attributes))

    async def try_start(self, flow, attributes=None, *, sync=True, version="", **body):
        params = {"sync": sync, "version": version}
        body["attributes"] = attributes
        return await self.api.post(self.path(flow, "start"), params=params, json=body)

    async def start(self, *arguments, **more):
        return ok(await self.try_start(*arguments, **more))

    async def move(
        self, flow, name, transition, attributes=None, *, sync=True, headers=None, **body
    ):
        path, body["attributes"] = self.path(flow, name, "transitions", transition), attributes
        return await self.api.patch(path, params={"sync": sync}, json=body, headers=headers)

    async def get(self, flow, *rest, **params):
        return ok(await self.api.get(self.path(flow, *rest), params=params))

    async def where(self, flow, name):
        metadata = (await self.get(flow, name))["metadata"]
        return metadata["currentState"], metadata["status"]

    async def reaches(self, flow, name, *wanted):
        """By long polls."""
        headers, path = {"Prefer": "wait=25"}, self.path(flow, name, "functions/state")
        while True:
            found = ok(await self.api.get(path, headers=headers))
            if (found["state"], found["status"]) == wanted:
                return found
            headers["If-None-Match"] = found["eTag"]
