"""Machines with hooks, built afresh for each test and run as a remote worker."""

import uuid
from decimal import Decimal
from enum import StrEnum

from pydantic import BaseModel

from waystate import Machine


class Standing(StrEnum):
    OPEN = "OPEN"
    FROZEN = "FROZEN"
    CLOSED = "CLOSED"


class Account(BaseModel):
    balance: Decimal = Decimal(0)
    note: str = ""
    standing: Standing | None = None


def accounts():
    machine = Machine(Account, Standing, name=f"a{uuid.uuid4().hex[:8]}", state_field="standing")
    machine.insert(Standing.OPEN, Standing.FROZEN).require(
        "data.balance >= 0", "is negative", field="balance"
    )
    machine.modify(Standing.OPEN).require("data.balance >= 0", "is negative", field="balance")
    machine.transition(Standing.OPEN, Standing.FROZEN, effects=["Frozen"])
    machine.transition(Standing.FROZEN, Standing.OPEN)
    machine.transition(Standing.OPEN, Standing.CLOSED, when="data.balance == 0", priority=1)
    return machine
