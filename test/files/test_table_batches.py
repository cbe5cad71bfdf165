"""A table that is read in batches must read as it does whole."""

import random
import tracemalloc

import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files import text_file
from fusion_nodes.files.spool import Spool
from fusion_nodes.files.table_batches import read_batches
from fusion_nodes.files.tables import read_table
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracks.io.kitti import read_kitti
from test.tracks.io.test_kitti import AHEAD

ROWS = [f"{n // 3 / 10},{n}.5,é{n}" for n in range(300)]
HEADER = "time,x,label"


def joined(rows, header=HEADER, end="\n"):
    return end.join([header, *rows, ""])


FORMS = {
    "plain": joined(ROWS).encode(),
    "shuffled": joined(random.Random(0).sample(ROWS, len(ROWS))).encode(),
    "windows": joined(ROWS, end="\r\n").encode("cp1252"),
    "old mac": joined(ROWS, end="\r").encode(),
    "utf-16": joined(ROWS).encode("utf-16"),
    "decimal commas": joined(ROWS).replace(",", ";").replace(".", ",").encode(),
    "aligned": joined(ROWS).replace(",", " \t ").encode(),
    "title and units": joined(["s,m,-", *ROWS], f"My drive\n\n{HEADER}").encode(),
    "row names": joined(f"{n},{row}" for n, row in enumerate(ROWS, 1)).encode(),
    "joined files": (joined(ROWS[:99]) + "# more\n" * 200 + joined(ROWS[99:])).encode(),
    "lines in cells": joined(row.replace("é", '"a\nb') + '"' for row in ROWS).encode(),
    "faults": joined([*ROWS[:150], "1,2", "soon,1,a", "5,nan,b", *ROWS[150:]]).encode(),
    "power failure": joined(ROWS).encode() + bytes(2000),
}


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(text_file, "PIECE_BYTES", 400)


def content(tables):
    steps = []
    for table in tables:
        stamps, columns = table.times(), (table.numbers("x"), table.text("label"), table.lines)
        steps += [(t, [[c[r] for c in columns] for r in rows]) for t, rows in table.steps(stamps)]
    return steps


@pytest.mark.parametrize("form", FORMS)
def test_batches_give_the_same_rows_lines_and_refusals(tmp_path, form):
    (path := tmp_path / "t.csv").write_bytes(FORMS[form])
    whole, batched = Rejections(), Rejections()
    steps = content(read_batches(path, rejections=batched))
    assert len(steps) == 100 and steps == content([read_table(path, rejections=whole)])
    assert sorted(batched.lines()) == sorted(whole.lines())
    assert (len(list(read_batches(path))) > 5) == (form not in ("utf-16", "old mac"))


def test_only_a_table_with_no_usable_row_at_all_is_refused(tmp_path):
    bad = [row.replace(".5,é", "x,é") for row in ROWS]
    (path := tmp_path / "t.csv").write_text(joined([*bad, "99,1,a"]), "utf-8")
    assert len(content(read_batches(path))) == 1
    path.write_text(joined(bad), "utf-8")
    with pytest.raises(InputError, match=r"line 2: x is not a number.*no row is usable"):
        content(read_batches(path))


def test_a_late_score_makes_log_odds_of_all_kitti_scores(tmp_path):
    lines = [f"{frame} {AHEAD.split(' ', 1)[1]} {3 * (frame == 49)}" for frame in range(50)]
    (tmp_path / "0001.txt").write_text("\n".join(lines))
    scores = [tracks.score[0] for _, tracks in read_kitti(tmp_path / "0001.txt")]
    assert scores == pytest.approx([0.5] * 49 + [1 / (1 + np.exp(-3))])


def test_a_spool_gives_its_items_back_without_holding_them():
    tracemalloc.start()
    try:
        spool = Spool(bytes([n]) * 100_000 for n in range(200))
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()
    assert [item[0] for item in spool] == list(range(200))
    assert (spool[-1][0], [item[0] for item in spool[3:5]]) == (199, [3, 4])
