import json

import pytest

from jaxtune.cli import main


@pytest.fixture
def jaxtune(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        found = main(command.split())
        out, err = capsys.readouterr()
        assert found == status, out + err
        return (json.loads(out) if "--json" in command and status != 2 else out), err

    return run
