import struct
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fusion_nodes.errors import InputError
from fusion_nodes.pose.io.clouds.reading import MAX_CLOUD_BYTES, read_shape
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud, Mesh
from test.pose.io import saving
from test.pose.io.saving import POINTS, lines

TRIANGLES = POINTS[np.array([[0, 1, 2], [0, 2, 3], [3, 2, 1]])]
FACES = [(0, 1, 2, 3), (3, 2, 1)]
INDEXED = np.column_stack([range(4), POINTS]).astype(object)
INDEXED[:, 0] = range(4)

CLOUDS = {
    "little.ply": saving.ply(POINTS),
    "big.ply": saving.ply(POINTS, "binary_big_endian"),
    "text.ply": saving.ply(POINTS, "ascii"),
    "windows.ply": saving.ply(POINTS, "ascii").replace(b"\n", b"\r\n"),
    "newline.ply": saving.ply(POINTS) + b"\n",
    "comment.ply": saving.ply(POINTS).replace(b"ply\n", b"ply\ncomment \xe9tage\n\n"),
    "pcl.ply": saving.ply(POINTS).replace(b"property list uchar int vertex_indices\n", b""),
    "spaced.ply": saving.ply(POINTS, "ascii").replace(b"\n", b" \n\n"),
    "commas.ply": saving.ply(POINTS, "ascii").replace(b".", b","),
    "utf16.ply": saving.ply(POINTS, "ascii").decode().encode("utf-16"),
    "misnamed.pcd": saving.ply(POINTS),
    "text.pcd": saving.pcd(POINTS, "ascii"),
    "binary.pcd": saving.pcd(POINTS),
    "padded.pcd": saving.pcd(POINTS) + bytes(4096),
    "packed.pcd": saving.pcd(POINTS, "binary_compressed"),
    "plain.xyz": lines(POINTS).encode(),
    "marked.xyz": lines(POINTS, "\t").encode("utf-8-sig"),
    "utf16.xyz": lines(POINTS).encode("utf-16"),
    "title.xyz": ("Scan nº 3, étage 2\n\n" + lines(POINTS, ", ") + "\n,,\n").encode("cp1252"),
    "german.csv": ("X;Y;Z\n" + lines(POINTS, ";").replace(".", ",")).encode(),
    "spaced.xyz": lines(POINTS).replace(".", ",").encode(),
    "cloudcompare.txt": ("//X,Y,Z,R\n4\n" + lines(np.insert(POINTS, 3, 9, 1), ",")).encode(),
    "pandas.csv": (",x,y,z\n" + lines(INDEXED, ",")).encode(),
    "indexed.xyz": lines(INDEXED).encode(),
    "reordered.csv": ('"Z", "Y" , x\n' + lines(POINTS[:, ::-1], ",")).encode(),
    "units.csv": ("x [mm],y [mm],z [mm]\n" + lines(1000 * POINTS, ",")).encode(),
    "vertices.obj": "".join("v " + lines([point]) for point in POINTS).encode(),
}
MESHES = {
    "binary.stl": saving.binary_stl(TRIANGLES),
    "padded.STL": saving.binary_stl(TRIANGLES) + b"\n",
    "text.stl": saving.text_stl(TRIANGLES),
    "capitals.stl": saving.text_stl(TRIANGLES).upper().replace(b"\n", b"\r\n"),
    "one_line.stl": saving.text_stl(TRIANGLES).replace(b"\n", b" "),
    "even.ply": saving.ply(POINTS, faces=[(0, 1, 2), (0, 2, 3), (3, 2, 1)]),
    "mixed.ply": saving.ply(POINTS, faces=FACES),
    "mixed_text.ply": saving.ply(POINTS, "ascii", FACES),
    "mixed_big.ply": saving.ply(POINTS, "binary_big_endian", FACES),
    "no_normals.stl": saving.text_stl(TRIANGLES).replace(b"normal 0", b"normal -1.#IND"),
    "two_solids.stl": saving.text_stl(TRIANGLES[:1]) + saving.text_stl(TRIANGLES[1:]),
    "relative.obj": "".join(
        f"v {lines([a])}v {lines([b])}v {lines([c])}f -3 -2 -1\n" for a, b, c in TRIANGLES
    ).encode(),
    "mixed.obj": CLOUDS["vertices.obj"] + b"vn 0 0 1\nf 1//1 2//1 3//1 4//1 # quad\nf -1 -2 -3\n",
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clouds")

    def read(name, data):
        (folder / name).write_bytes(data)
        return read_shape(folder / name)

    return read


@pytest.mark.parametrize("name", CLOUDS)
def test_every_way_of_saving_a_cloud_gives_the_same_points(read, name):
    cloud = read(name, CLOUDS[name])
    assert_array_equal(cloud.points, POINTS)
    assert cloud.viewpoint is None


@pytest.mark.parametrize("name", MESHES)
def test_every_way_of_saving_a_mesh_gives_the_same_triangles(read, name):
    assert_array_equal(read(name, MESHES[name]).triangles, TRIANGLES)


@pytest.mark.parametrize("name", ["u.obj", "ascii.ply", "binary_little_endian.ply"])
@pytest.mark.parametrize("first", range(8))
@pytest.mark.parametrize("side", [1, -1])
def test_a_concave_face_keeps_its_notch(read, name, first, side):
    outline = [(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2)]
    points, face = np.insert(outline, 0, 5, axis=1) * 1.0, np.roll(range(8), first)[::side]
    if name == "u.obj":
        data = (
            "".join("v " + lines([each]) for each in points) + "f " + lines([face + 1])
        ).encode()
    else:
        data = saving.ply(points, name[:-4], [face.tolist()])
    areas = side * read(name, data).area_vectors[:, 0]
    assert (areas >= 0).all() and areas.sum() == 5


def test_text_keeps_all_its_digits_and_pcls_viewpoint(read):
    header = "ply\nformat ascii 1.0\n"
    for element, prefix in (("vertex", ""), ("camera", "view_p")):
        header += f"element {element} 1\n" + "".join(f"property float {prefix}{x}\n" for x in "xyz")
    cloud = read("utm.ply", f"{header}end_header\n5400000.123 2 3\n4 5 6\n".encode())
    assert_array_equal(cloud.points, [[5400000.123, 2, 3]])
    assert_array_equal(cloud.viewpoint, [4, 5, 6])


def test_a_long_text_cloud_is_whole(read):
    points = np.arange(3 * 40_001.0).reshape(-1, 3)
    assert_array_equal(read("long.ply", saving.ply(points, "ascii")).points, points)


def test_without_trimesh_one_line_gives_the_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "trimesh.exchange.load", None)
    assert_array_equal(read("a.pcd", CLOUDS["binary.pcd"]).points, POINTS)
    with pytest.raises(InputError, match=r"a\.stl: .*pip install 'trimesh<5'"):
        read("a.stl", MESHES["binary.stl"])


def test_padding_fields_count_towards_the_stride(read):
    header = saving.pcd_header(
        4, "binary", ("x y z _ t _", "4 4 4 1 8 1", "F F F U F U", "1 1 1 4 1 8")
    )
    body = b"".join(struct.pack("<3f4xd8x", *point, 1e9) for point in POINTS)
    assert len(body) == 4 * 32
    assert_array_equal(read("padded.pcd", header + body).points, POINTS)


def test_compressed_copies_may_overlap_what_they_write(read):
    # The literal 1.0, then a long copy of 44 bytes from 4 back.
    packed = b"\x03" + struct.pack("<f", 1) + bytes([0xE0, 44 - 9, 3])
    data = saving.pcd_header(4, "binary_compressed") + struct.pack("<II", len(packed), 48) + packed
    assert_array_equal(read("ones.pcd", data).points, np.ones((4, 3)))


def test_the_viewpoint_of_a_pcd_file_is_kept(read):
    assert_array_equal(read("seen.pcd", saving.pcd(POINTS, viewpoint="1 2 3")).viewpoint, [1, 2, 3])


def test_points_that_are_no_measurements_are_dropped_and_counted(read):
    text = lines(POINTS) + "nan nan nan\n1 inf 2\n-nan(ind) 1.#QNAN 0\n1e300 0 0\n0 0 0\n0 0 0\n"
    cloud = read("holes.xyz", text.encode())
    assert_array_equal(cloud.points, POINTS)
    assert cloud.dropped == 6


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("short.ply", CLOUDS["little.ply"][:-3], "cut short"),
        ("short.pcd", CLOUDS["binary.pcd"][:-3], "cut short"),
        ("short.stl", MESHES["binary.stl"][:-3], "cut short"),
        ("short_text.stl", MESHES["text.stl"][:-40], "cut short"),
        ("short_text.ply", MESHES["mixed_text.ply"][:-8], "cut short"),
        ("short_row.ply", MESHES["mixed_text.ply"][:-3], "face 2 has more or fewer"),
        ("extra.ply", MESHES["mixed_text.ply"].replace(b"2 3\n", b"2 3 3 1\n"), "face 1 has more"),
        ("word.ply", CLOUDS["text.ply"].replace(b"-8.0", b"eight"), "not valid PLY"),
        ("short_faces.ply", MESHES["mixed.ply"][:-3], "cut short"),
        ("scalar.ply", MESHES["even.ply"].replace(b"list uchar int", b"int"), "wrong type"),
        ("huge.ply", CLOUDS["little.ply"].replace(b"vertex 4", b"vertex 4000000000"), "more than"),
        ("huge.pcd", saving.pcd_header(10**12, "binary"), "more than"),
        ("flat.ply", CLOUDS["little.ply"].replace(b"double z", b"double w"), "x, y and z"),
        ("index.ply", saving.ply(POINTS, faces=[(0, 1, 9)]), "names a vertex"),
        ("word.xyz", b"1 2 3\n4 five 6\n", "line 2: 'five'"),
        ("ragged.xyz", b"1 2 3\n\n4 5\n", "line 3"),
        ("ambiguous.csv", b"x,y,z\n1,5,2,5,3,5\n", "decimals"),
        ("empty.xyz", b"", "three numbers"),
        ("part.step", b"ISO-10303-21;\n", "export it as STL"),
        ("scan.las", b"LASF\0\0\0", "LAS"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(read, name, data, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read(name, data)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "vast.ply").open("wb") as file:
        file.truncate(MAX_CLOUD_BYTES + 1)
    with pytest.raises(InputError, match="larger than"):
        read_shape(tmp_path / "vast.ply")


SPLICES = st.one_of(
    st.binary(max_size=4),
    st.sampled_from([b"0", b"-1", b"nan", b"1e999", b"9" * 18, b"\n", b" ", b"list", b"\xff" * 4]),
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*CLOUDS, *MESHES])
@given(st.lists(st.tuples(st.integers(0, 700), st.integers(0, 6), SPLICES), min_size=1, max_size=3))
def test_a_damaged_file_gives_finite_points_or_one_line(read, name, edits):
    data = {**CLOUDS, **MESHES}[name]
    for place, length, splice in edits:
        at = place % (len(data) + 1)
        data = data[:at] + splice + data[at + length :]
    try:
        shape = read(name, data)
    except InputError as error:
        assert name in str(error) and "\n" not in str(error)
    else:
        assert isinstance(shape, Cloud | Mesh)
        assert np.isfinite(shape.points if isinstance(shape, Cloud) else shape.triangles).all()
