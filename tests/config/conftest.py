import pytest

from tests.support import command, contents


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    """Give a file to the real command. It must exit with 2, print one line and write nothing."""
    monkeypatch.chdir(tmp_path)

    def refuse(text, *options, name="run"):
        if text is not None:
            (tmp_path / "study.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        before = set(tmp_path.rglob("*")), contents(tmp_path)
        printed = command(capsys, name, "study.toml", *options, code=2)
        assert (set(tmp_path.rglob("*")), contents(tmp_path)) == before
        assert printed.out == ""
        (message,) = printed.err.splitlines()
        assert message.startswith("pfcflow: error: ")
        return message.removeprefix("pfcflow: error: ")

    return refuse
