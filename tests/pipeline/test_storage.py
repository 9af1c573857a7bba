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


def test_no_flipped_bit_changes_a_stored_table(tmp_path):
    path = tmp_path / "a.parquet"
    frame = pd.DataFrame({"variance": [0.277]})
    storage.write_frame(frame, path, key="k")
    content = path.read_bytes()
    label = content.index(b"paneldpd-sha256:")
    for place in [*range(label), *range(label + 16, len(content))]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        assert storage.stored_about(path) == {}, place
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match="is damaged"):
        storage.read_frame(path)
