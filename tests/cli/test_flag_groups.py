from dataclasses import fields

import pytest
from typer.main import get_command

from jade_torch.cli import app
from jade_torch.cli.flags import ArrayFlags, RecordingFlags, SampleFlags


@pytest.mark.parametrize(
    ("command", "groups"),
    [
        ("estimate", [ArrayFlags, RecordingFlags]),
        ("calibrate", [ArrayFlags, SampleFlags]),
        ("benchmark", [ArrayFlags]),
        ("demo", [ArrayFlags]),
        ("train", [ArrayFlags]),
    ],
)
def test_a_command_has_every_flag_of_its_groups(command, groups):
    flags = {flag.opts[0]: flag.default for flag in get_command(app).commands[command].params}
    for field in (field for group in groups for field in fields(group)):
        assert flags["--" + field.name.replace("_", "-")] == field.default
