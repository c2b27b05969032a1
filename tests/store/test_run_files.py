import shutil
import sys
from contextlib import closing

import h5py
import numpy as np
import pytest

import eisacq
from eisacq.errors import InputError
from eisacq.instrument import ImpedancePoint
from eisacq.recording import Event
from eisacq.records import Points, SampleRows, SweepUpdate
from eisacq.samples import sample_dtype
from eisacq.store import RunWriter, save
from eisacq.store.journal import Journal
from eisacq.store.layout import StoreError

ATTRIBUTES = {"sample_columns": sample_dtype().names, "simulated": True}


def rows(count):
    table = np.zeros(count, sample_dtype())
    table["time_s"], table["voltage_v"] = np.arange(count), 3.7
    return table


@pytest.fixture
def killed(tmp_path):
    """The files of a run as they stood in the middle of it."""
    with closing(RunWriter.create(tmp_path / "live" / "run.h5", ATTRIBUTES)) as writer:
        writer.write([SampleRows(rows(5000)), SweepUpdate(0, None, {"cell": "Zelle Ä"})])
        writer.write([Points(0, [ImpedancePoint(1.0, 1e3, 0.01 - 0.002j)]), Event(2.0, "note", "25 °C")])
        shutil.copytree(tmp_path / "live", tmp_path / "killed")
    return tmp_path / "killed" / "run.h5"


def assert_whole(path):
    run = eisacq.load(path)
    assert run.samples.read().tobytes() == rows(5000).tobytes()
    (spectrum,) = run.spectra
    assert (spectrum.labels, spectrum.partial, list(spectrum.z_ohm)) == (
        {"cell": "Zelle Ä"},
        True,
        [0.01 - 0.002j],
    )
    assert [event.message for event in run.events] == ["25 °C"]


@pytest.mark.parametrize(
    "left", [None, b"", b"\0" * 4096, "gone"], ids=["as left", "empty", "zeroed", "gone"]
)
def test_a_killed_run_is_read_and_rebuilt_from_its_journal(killed, left):
    if left == "gone":
        killed.unlink()
    elif left is not None:
        killed.write_bytes(left)
    assert eisacq.load(killed).status == "interrupted"
    assert_whole(killed)
    RunWriter.reopen(killed).close()
    assert [file.name for file in killed.parent.iterdir()] == ["run.h5"]
    assert_whole(killed)


def test_a_rebuild_that_fails_keeps_the_damaged_file_and_the_journal(killed, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    killed.write_bytes(b"damaged")
    monkeypatch.setattr(Journal, "copy_to", full_disk)
    with pytest.raises(StoreError, match="No space left"):
        RunWriter.reopen(killed).close()
    assert killed.read_bytes() == b"damaged"
    assert_whole(killed)


@pytest.mark.parametrize("loss", ["all", "log", "emptied"])
def test_a_killed_run_with_no_whole_journal_is_read_and_never_carried_on(tmp_path, loss):
    with closing(RunWriter.create(tmp_path / "live" / "run.h5", ATTRIBUTES)) as writer:
        writer.write([SampleRows(rows(20_000))])  # enough to reach the HDF5 file at once
        shutil.copytree(tmp_path / "live", tmp_path / "copy")
    path = tmp_path / "copy" / "run.h5"
    for file in path.parent.glob("*.journal*" if loss == "all" else "*.journal-*"):
        file.unlink()
    if loss == "emptied":
        path.with_name("run.h5.journal").write_bytes(b"")
    with pytest.raises(InputError, match="place in the plan is unknown"):
        RunWriter.reopen(path)
    run = eisacq.load(path)
    assert (run.status, len(run.samples.read())) == ("interrupted", 20_000)
    save(run, tmp_path / "whole.h5")
    RunWriter.reopen(tmp_path / "whole.h5").close()


@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_a_link_stands_for_its_run(tmp_path):
    with closing(RunWriter.create(tmp_path / "run.h5", ATTRIBUTES)):
        (tmp_path / "latest.h5").symlink_to("run.h5")
        assert eisacq.load(tmp_path / "latest.h5").status == "running"
        with pytest.raises(InputError, match="another eisacq"):
            RunWriter.reopen(tmp_path / "latest.h5")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows deletes no open file")
def test_a_run_whose_folder_is_deleted_fails_and_is_written_anew(tmp_path):
    with closing(RunWriter.create(tmp_path / "live" / "run.h5", ATTRIBUTES)) as writer:
        writer.write([SampleRows(rows(10))])
        shutil.rmtree(tmp_path / "live")
        with pytest.raises(StoreError, match="moved or deleted"):
            writer.write([SampleRows(rows(5))])
    assert len(eisacq.load(writer.path).samples) == 15


def test_a_second_writer_is_refused(killed):
    with closing(RunWriter.reopen(killed)), pytest.raises(InputError, match="another eisacq"):
        RunWriter.reopen(killed)


def test_damage_with_no_journal_is_named(cli, killed):
    RunWriter.reopen(killed).close()
    whole = killed.read_bytes()
    killed.write_bytes(whole[: len(whole) // 2])
    assert "is damaged" in cli("show", killed).err
    place = whole.index(rows(5000)[2000:2010].tobytes())
    killed.write_bytes(whole[:place] + b"\x7f" + whole[place + 1 :])
    result = cli("export", killed, "--format", "samples")
    assert (result.status, "is damaged" in result.err) == (2, True)


def test_a_later_format_asks_for_an_upgrade(killed):
    RunWriter.reopen(killed).close()
    with h5py.File(killed, "r+") as file:
        assert list(file["samples"].attrs["units"][:3]) == ["s", "A", "V"]
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade eisacq"):
        eisacq.load(killed)


def test_the_outline_keeps_a_single_peak(tmp_path):
    table = rows(100_000)
    table["voltage_v"][[12_345, 99_990]] = 4.4, 2.0
    with closing(RunWriter.create(tmp_path / "run.h5", ATTRIBUTES)) as writer:
        for block in np.array_split(table, 7):
            writer.write([SampleRows(block)])
    outline = eisacq.load(tmp_path / "run.h5").samples.outline()
    assert len(outline) < 700
    assert (outline["voltage_v"].max(), outline["voltage_v"].min()) == (4.4, 2.0)
