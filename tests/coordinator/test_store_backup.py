"""Backups: the file, and restoring one into an empty etcd."""

import json
import os
import shutil
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cli.in_process import trunkline
from tests.fixtures.format_1 import BACKUP, FOLDER
from tests.security.plane import certified_config, running
from tests.waiting import eventually
from trunkline.client import Client
from trunkline.coordinator.settings import applied, restored
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.views import Removal
from trunkline.rpc.backup_file import MAX_BYTES, parse_backup, read_backup, write_backup

FIXTURE = FOLDER / "backup.json"
SOUND = FIXTURE.read_bytes()


def edited(**changes):
    return json.dumps({k: v for k, v in (json.loads(SOUND) | changes).items() if v}).encode()


def test_a_backup_restored_into_an_empty_etcd_gives_the_same_intent(tmp_path):
    config, saved = certified_config(tmp_path), tmp_path / "saved.json"
    with Client.from_config(config.path) as client:
        with running(config, "coordinator", "root-1"):
            eventually(lambda: client.status().leader_epoch, "a leader", 90)
            assert trunkline("restore", FIXTURE, "--force", "--config", config.path).status == 0
            assert client.backup() == BACKUP
            client.change(remove=Removal(pins=("by-path",)))
            before = client.intent().intent, client.backup()
            assert trunkline("backup", saved, "--config", config.path).status == 0
            refused = trunkline("restore", FIXTURE, "--config", config.path)
            assert (refused.status, "would lose it" in refused.err) == (1, True)

        shutil.rmtree(config.state_dir)
        with running(config, "coordinator", "root-1"):
            eventually(lambda: client.status().leader_epoch, "a leader", 90)
            assert trunkline("restore", saved, "--dry-run", "--config", config.path).status == 0
            assert client.intent().intent.pins == ()
            assert trunkline("restore", saved, "--config", config.path).status == 0
            assert (client.intent().intent, client.backup()) == before


def test_a_backup_of_format_1_opens():
    assert read_backup(FIXTURE) == BACKUP


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_reformatting_does_no_harm(encoding):
    document = json.loads(SOUND.replace(b".0,", b","))
    text = json.dumps(document, sort_keys=True, indent=1, ensure_ascii=False)
    assert parse_backup(text.replace("\n", "\r\n").encode(encoding)) == BACKUP


def test_a_backup_is_private_and_replaces_the_old_one_only_when_whole(tmp_path, monkeypatch):
    path = tmp_path / "saved.json"
    path.write_text("older")
    path.chmod(0o644)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        with pytest.raises(TrunklineError, match=r"saved\.json: No space left"):
            write_backup(path, BACKUP)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["older"]
    write_backup(path, BACKUP)
    assert (read_backup(path), stat.S_IMODE(path.stat().st_mode)) == (BACKUP, 0o600)


def test_a_backup_does_not_replace_what_is_not_a_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(TrunklineError, match="not a plain file"):
        write_backup(pipe, BACKUP)
    assert pipe.is_fifo()


DAMAGE = {
    "no valid JSON at line": SOUND[: len(SOUND) // 2],
    "does not match its checksum": SOUND.replace(b'"allow": false', b'"allow": true'),
    "has format 2, and this release reads format 1": edited(trunkline_backup=2, more=1),
    "not a Trunkline backup": b'{"converged": true}',
    "no intent": edited(intent=None),
    "unknown key 'sha257'": SOUND.replace(b"sha256", b"sha257"),
    'no field named "pinz"': edited(sha256=None, intent={"pinz": []}),
    "nested too deeply": b"[" * 100_000,
    "over 16 MiB": b" " * (MAX_BYTES + 1),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_or_newer_file_is_refused_before_any_coordinator_is_asked(tmp_path, message):
    (path := tmp_path / "saved.json").write_bytes(DAMAGE[message])
    result = trunkline("restore", path)
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert result.err.startswith(f"trunkline: {path}: ")
    assert message in result.err


@settings(max_examples=300)
@given(st.integers(0, len(SOUND)), st.integers(0, 40), st.binary(max_size=4))
def test_damaged_bytes_are_refused_or_change_nothing(start, length, other):
    try:
        backup = parse_backup(SOUND[:start] + other + SOUND[start + length :])
    except InputError:
        return
    assert backup == BACKUP


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


ODD = st.sampled_from([-1, 2**32, 2**64, 10**400, "NaN", "Infinity", "1e999", "\ud800", "1.5", ""])
VALUES = st.recursive(
    ODD | st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)


@pytest.mark.filterwarnings("ignore:Bool value")
@settings(max_examples=500)
@given(st.sampled_from(list(places(json.loads(edited(sha256=None))))[1:]), VALUES)
def test_no_edit_gives_a_traceback_in_the_command_or_in_the_coordinator(place, value):
    parent = document = json.loads(edited(sha256=None))
    for key in place[:-1]:
        parent = parent[key]
    parent[place[-1]] = value
    try:
        backup = parse_backup(json.dumps(document).encode())
        outcome = restored(applied(None, BACKUP.network), backup, force=True)
    except InputError as error:
        assert ";" in str(error)
    else:
        assert outcome.network == backup.network
