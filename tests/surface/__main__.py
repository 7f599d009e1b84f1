from tests.surface import LIST, present, promised

LIST.write_text("".join(f"{line}\n" for line in sorted(promised() | present())))
