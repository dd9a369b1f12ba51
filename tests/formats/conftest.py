import json

import pytest

import hitless
from hitless.formats.conversion import to_scenario
from hitless.formats.graph_files import read_topologies
from hitless.formats.scenario import scenario_text


@pytest.fixture
def notes():
    """What `imported` has reported."""
    return []


@pytest.fixture
def imported(tmp_path, notes):
    """Import files with these contents, whose names give nothing away. The result must load."""

    def read(*contents):
        paths = [tmp_path / f"net{number}.txt" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            content = json.dumps(content) if isinstance(content, dict | list) else content
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        data = to_scenario(read_topologies(list(map(str, paths))), 10**9, notes.append)
        (tmp_path / "out.yaml").write_text(scenario_text(data), encoding="utf-8")
        assert hitless.load_scenario(tmp_path / "out.yaml") == hitless.load_scenario(data)
        return data

    return read
