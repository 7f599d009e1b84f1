import gc
import sys


def start() -> None:
    gc.set_threshold(200_000)  # collecting while modules load takes a fifth of a start
    # httpx does without its own command line, which would take a fifth of `waystate get`.
    sys.modules["httpx._main"] = None  # type: ignore[assignment]
    from waystate_cli.main import main

    try:
        main()
    finally:
        gc.freeze()  # and at the exit, as much again


if __name__ == "__main__":
    start()
