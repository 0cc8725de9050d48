"""Data sets in folders, as Spark, Hive and Dask write them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

from schatten import InvalidInput, Sketch, sketch_partitions
from schatten_readers.folders import files_named
from tests.support.processes import run

RATINGS = pd.DataFrame({"user": [0, 1, 2, 2], "item": [0, 1, 2, 0], "rating": [5, 3, 5, 1], "year": 2024})


def sketch_bytes(*source, **options):
    (sketch := Sketch(**options)).update(*source)
    return sketch.to_bytes()


def write(frame, folder, by, form="parquet"):
    if form != "json":
        pyarrow.dataset.write_dataset(pa.table(frame), folder, format=form, partitioning=by, partitioning_flavor="hive")
        return
    for values, part in frame.groupby(by):
        (inner := folder.joinpath(*map("{}={}".format, by, values))).mkdir(parents=True)
        part.drop(columns=by).to_json(inner / "part.json", orient="records", lines=True)


@pytest.mark.parametrize("form", ["parquet", "arrow", "csv", "json"])
@pytest.mark.parametrize(
    "by", [["year", "rating"], ["user"], ["item", "rating"], ["user", "item", "year"]], ids="/".join
)
def test_folder_names_are_columns(tmp_path, form, by):
    write(RATINGS, tmp_path, by, form)
    for pattern in ("", "/*", "/**", f"/**/*.{form}"):
        assert sketch_partitions(f"{tmp_path}{pattern}", size=8).to_bytes() == sketch_bytes(RATINGS, size=8)


def test_text_in_folder_names_is_decoded(tmp_path):
    frame = pd.DataFrame({"src": ["a/b c", "zoë", "007"], "dst": ["x", "y", "z"]})
    write(frame, tmp_path, ["src"])
    assert sketch_partitions(tmp_path, keys="text", size=8).to_bytes() == sketch_bytes(frame, keys="text", size=8)


def test_a_missing_value_in_a_folder_name_is_refused(tmp_path):
    write(RATINGS.assign(rating=[5, None, 5, 1]), tmp_path, ["rating"])
    with pytest.raises(InvalidInput, match="delta 'rating' is missing"):
        sketch_partitions(tmp_path, size=8)


@pytest.mark.parametrize(
    ("folder", "text", "columns", "expected"),
    [
        ("rating=5", "0,1\n", None, 5),
        ("rating=5", "0,1\n", "row,col", 1),
        ("rating=5", "user,item,rating\n0,1,2\n", None, 2),
        ("rating=5", '{"rows": [0], "cols": [1]}', None, 5),
        ("rating=5", '{"rows": [0], "cols": [1], "deltas": [2]}', None, 2),
        ("seed=5", '{"rows": [0], "cols": [1]}', None, 1),
        ("user=1/user=0/rating=5", "item\n1\n", None, 5),
        ("seed=5", "0,1\n", None, 1),
        ("data=raw", "0,1\n", None, 1),
        ("shard=5", "user,item\n0,1\n", None, 1),
        ("stars=5/day=2", "user,item\n0,1\n", "row,col,delta,-", 5),
        ("customer=0", "item,rating\n1,4\n", None, 4),
        ("user=0", "1,4\n", "col,delta,row", 4),
    ],
)
def test_a_partition_folder_fills_only_a_role_that_the_file_lacks(tmp_path, folder, text, columns, expected):
    (tmp_path / folder).mkdir(parents=True)
    (path := tmp_path / folder / "part.csv").write_text(text)
    (sketch := Sketch((2, 2))).update(path, columns=columns)
    assert sketch.to_bytes() == sketch_bytes(0, 1, expected, shape=(2, 2))


def test_a_column_above_a_plain_folder_is_not_dropped(tmp_path):
    for outer in ("rating=5", "year=2024"):
        (folder := tmp_path / outer / "part.parquet").mkdir(parents=True)
        (folder / "0.csv").write_text("user,item\n0,1\n")
    for name in ("", "rating=5", "**/*.csv"):
        with pytest.raises(InvalidInput, match="rating=5 may hold a column"):
            sketch_partitions(tmp_path / name)
    for name in ("year=2024", "rating=5/part.parquet/0.csv"):
        assert sketch_partitions(tmp_path / name, size=8).to_bytes() == sketch_bytes(0, 1, 1, size=8)


def test_two_unnamed_columns_under_an_index_are_ambiguous(tmp_path):
    (tmp_path / "user=0").mkdir()
    (tmp_path / "user=0" / "part.csv").write_text("1,4\n")
    with pytest.raises(InvalidInput, match=r"'user'.*columns"):
        sketch_partitions(tmp_path)


def test_only_bookkeeping_files_are_left_out_of_a_folder(tmp_path):
    collected = []
    pq.write_to_dataset(table := pa.table(RATINGS), tmp_path, metadata_collector=collected)
    pq.write_metadata(table.schema, tmp_path / "_metadata", collected)
    (tmp_path / "_SUCCESS").write_text("{}")
    for names in (tmp_path, tmp_path / "*", sorted(tmp_path.iterdir())):
        assert sketch_partitions(names, size=8).to_bytes() == sketch_bytes(RATINGS, size=8)
    norm = run("schatten", "estimate", *tmp_path.iterdir(), "--p", 2).stdout.splitlines()[1].split("\t")[1]
    assert float(norm) == pytest.approx(np.linalg.norm(RATINGS.rating))
    with pytest.raises(InvalidInput, match="only the index"):
        sketch_partitions(tmp_path / "_metadata")
    with pytest.raises(InvalidInput, match="only the index"):
        sketch_partitions([tmp_path / "_metadata"] * 2)
    (tmp_path / "_more.csv").touch()
    assert list(files_named([tmp_path / "*.csv"])) == [str(tmp_path / "_more.csv")]


def test_a_linked_folder_is_read_once(tmp_path):
    for name in ("here", "there"):
        (tmp_path / name).mkdir()
    (tmp_path / "there" / "part.csv").touch()
    (tmp_path / "here" / "link").symlink_to(tmp_path / "there")
    (tmp_path / "there" / "back").symlink_to(tmp_path / "here")
    assert list(files_named([tmp_path / "here"])) == [str(tmp_path / "here/link/part.csv")]


@pytest.mark.parametrize(
    ("marker", "name"),
    [("_delta_log/0.json", "Delta Lake"), ("metadata/v2.metadata.json", "Iceberg"), (".hoodie/timeline", "Hudi")],
)
def test_a_transactional_table_is_not_read_as_its_files(tmp_path, marker, name):
    (data := tmp_path / "table" / "data" / "year=2024").mkdir(parents=True)
    files = [data / "replaced.parquet", data / "present.parquet"]
    for file in files:
        RATINGS.drop(columns="year").to_parquet(file)
    (tmp_path / "table" / marker).parent.mkdir()
    (tmp_path / "table" / marker).write_text("{}")
    for names in ([tmp_path], [tmp_path / "table"], [data], [tmp_path / "**" / "*.parquet"], files):
        with pytest.raises(InvalidInput, match=f"table is an? {name} table.*read it with"):
            list(files_named(names))
    assert name in run("schatten", "estimate", *files).stderr
    assert list(files_named(files[:1])) == [str(files[0])]
