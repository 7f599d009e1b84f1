from tests.surface import present, promised


def test_nothing_public_is_removed_or_changed():
    assert promised() - present() == set()


def test_nothing_becomes_public_by_accident():
    assert present() - promised() == set(), "if it is meant: python -m tests.surface"
