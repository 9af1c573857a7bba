import pandas as pd
import pytest
from support import own_visits

from paneldpd import InputError, read_panel
from paneldpd.pipeline import storage


def test_a_failed_write_leaves_the_old_file(tmp_path):
    storage.write_text("old", tmp_path / "a.txt")
    with pytest.raises(OSError, match="No space"), storage.atomically(tmp_path / "a.txt") as scratch:
        scratch.write_text("half")
        raise OSError("No space left on device")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]


def test_a_panel_comes_back_whole(tmp_path):
    panel = read_panel(own_visits(20).rename(columns={"subject": "id"}).assign(row=1.5))
    storage.write_panel(panel, tmp_path / "panel.parquet")
    back = storage.read_stored_panel(tmp_path / "panel.parquet")
    pd.testing.assert_frame_equal(back.data, panel.data)
    assert repr(back) == repr(panel)


def test_a_later_format_is_refused(tmp_path):
    storage.write_frame(pd.DataFrame({"x": [1]}), tmp_path / "a.parquet", format=storage.FORMAT_VERSION + 1)
    with pytest.raises(InputError, match="later version"):
        storage.read_frame(tmp_path / "a.parquet")
