import gc


def start() -> None:
    gc.set_threshold(200_000)  # collecting while modules load takes a fifth of a start
    from waystate_cli.main import main

    try:
        main()
    finally:
        gc.freeze()  # and at the exit, as much again


if __name__ == "__main__":
    start()
