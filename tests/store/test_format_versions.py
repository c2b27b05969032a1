"""Files that each format version really wrote. They are never regenerated."""

import shutil
from pathlib import Path

import pytest

import eisacq


@pytest.mark.parametrize("name", ["closed.h5", "journal-only.h5"])
def test_version_1_opens_whole(tmp_path, name):
    shutil.unpack_archive(Path(__file__).parent / "formats" / "version-1.zip", tmp_path)
    run = eisacq.load(tmp_path / name)
    assert (run.status, run.simulated, run.metadata["cell_id"]) == ("tripped", True, "Modul Ä")
    assert run.samples.read()["block_8_v"].sum() == pytest.approx(128.84172080604)
    assert [step.kind for step in run.steps] == ["discharge", "dcir", "eis", "eis"]
    assert run.steps[1].results["resistance_ohm"] == pytest.approx(0.00206827176597)
    assert [(len(each), each.partial, each.labels) for each in run.spectra] == [
        (2, False, {"trial": 1}),
        (1, True, {}),
    ]
    assert run.spectra[0].z_ohm[0] == pytest.approx(0.00176713 + 1.27250779e-4j, rel=1e-5)
    assert [len(waveform.voltage_v) for waveform in run.waveforms] == [192] * 3
    assert run.events[-1].details["readings"]
    assert eisacq.replay(run, tmp_path / "again.h5").n_spectra == 2
