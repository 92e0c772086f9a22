import json

import pytest

from pdhqubit.cli import main


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main([*map(str, arguments), "--json"])
        out, err = capsys.readouterr()
        assert status == 0, err
        document = json.loads(out)
        assert document["results"]["read_as"] in err
        return document["results"] | {"warnings": document["warnings"]}

    return run


@pytest.fixture
def refusal(capsys):
    def refusal(*arguments):
        assert main(list(map(str, arguments))) == 2
        out, err = capsys.readouterr()
        assert out == ""
        assert "pickle" in err or err.count("\n") == 1
        return err

    return refusal


@pytest.fixture
def save(tmp_path):
    def save(content, name="données #1.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
