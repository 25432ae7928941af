"""Cases in the formats of OpenFOAM, and cells that are hard to cut into tetrahedra."""

import gzip
import itertools
import re
from pathlib import Path

import numpy as np

#: A mesh of polyDualMesh that checkMesh passes, with 714 cells and a volume of 205077.94.
MANIFOLD = Path(__file__).parents[2] / "demos" / "manifold"

BRICK = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]


def bricks(*counts):
    """The points and the cells of a grid in the unit cube."""
    numbers = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    points = np.array(list(np.ndindex(numbers.shape))) / counts
    corners = (numbers[i : i + 2, j : j + 2, k : k + 2] for i, j, k in np.ndindex(counts))
    return points, [own.ravel()[BRICK].tolist() for own in corners]


def shaken(seed, amplitude=0.25):
    """27 bricks whose eight inner vertices have moved, so far that some faces cut others."""
    points, cells = bricks(3, 3, 3)
    inner = (points > 0).all(axis=1) & (points < 1).all(axis=1)
    points[inner] += np.random.default_rng(seed).uniform(-amplitude, amplitude, (8, 3))
    return points, cells


def horseshoe():
    """A prism over a U, which is not star-shaped, and the brick that completes the unit cube."""
    base = [(0, 0), (1, 0), (1, 1), (0.7, 1), (0.7, 0.2), (0.3, 0.2), (0.3, 1), (0, 1)]
    points = np.array([(x, y, z) for z in (0, 1) for x, y in base])
    cells = []
    for loop in (list(range(8)), [3, 4, 5, 6]):
        sides = ([a, b, b + 8, a + 8] for a, b in itertools.pairwise([*loop, loop[0]]))
        cells.append([loop, [v + 8 for v in loop], *sides])
    return points, cells


def write_case(folder, points, cells, patches, zones=None, baffle=None, style=""):
    """Write a case, and return its polyMesh folder.

    Args:
        folder: The case.
        points: The coordinates.
        cells: The faces of each.
        patches: A function of the centres of a boundary face and its cell. It returns the name of
            the patch, and maybe after a blank its type.
        zones: The cells of each name.
        baffle: It tells from its centre whether an inner face is two boundary faces.
        style: Any of binary, compact, gzip, wide (64-bit labels), single (precision), big
            (-endian), uncounted, bare (no ``arch``).
    """
    sides = {}
    for cell, faces in enumerate(cells):
        for face in faces:
            sides.setdefault(frozenset(face), []).append((cell, face))
    inner = []
    outer = {}
    for pair in sides.values():
        centre = points[pair[0][1]].mean(axis=0)
        if len(pair) == 2 and not (baffle and baffle(centre)):
            inner.append(pair)
            continue
        for cell, face in pair:
            middle = points[np.concatenate(cells[cell])].mean(axis=0)
            outer.setdefault(patches(centre, middle), []).append((cell, face))
    owned = [pair[0] for pair in inner] + [side for own in outer.values() for side in own]
    boundary = ""
    start = len(inner)
    for patch, members in outer.items():
        name, kind, *_ = *patch.split(), "wall"
        boundary += f"{name}\n{{\n type {kind};\n inGroups List<word> 1({kind});\n"
        boundary += f" nFaces {len(members)};\n startFace {start};\n}}\n"
        start += len(members)

    files = Files(folder / "constant" / "polyMesh", style)
    files.write("points", files.vectors(points))
    files.write("faces", files.faces([face for _, face in owned]))
    files.write("owner", files.labels([cell for cell, _ in owned]))
    files.write("neighbour", files.labels([pair[1][0] for pair in inner]))
    files.write("boundary", f"{len(outer)}\n(\n{boundary})".encode())
    files.zones("cell", zones)
    return files.folder


class Files:
    """The files of a polyMesh folder in one style."""

    def __init__(self, folder, style):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.style = style
        self.order = ">" if "big" in style else "<"

    def write(self, name, body):
        kind = "faceCompactList" if name == "faces" and "compact" in self.style else "list"
        label = 64 if "wide" in self.style else 32
        scalar = 32 if "single" in self.style else 64
        header = f"""/* made by a test */
FoamFile
{{
    format {"binary" if "binary" in self.style else "ascii"};
    arch "{"MSB" if "big" in self.style else "LSB"};label={label};scalar={scalar}";
    class {kind};
    meta {{ names 1(a); }}
}}
// * * * (1)
"""
        if "bare" in self.style:
            header = re.sub("arch .*", "", header)
        data = header.encode() + body + b"\n// ***** //\n"
        if "gzip" in self.style:
            name, data = f"{name}.gz", gzip.compress(data)
        (self.folder / name).write_bytes(data)

    def zones(self, kind, zones):
        if zones:
            entries = b"".join(
                f"{name}\n{{\n type {kind}Zone;\n {kind}Labels List<label> ".encode()
                + self.labels(own)
                + b";\n}\n"
                for name, own in zones.items()
            )
            self.write(f"{kind}Zones", b"%d\n(\n%b)" % (len(zones), entries))

    def listed(self, count, items):
        return b"%b(%b)" % (b"" if "uncounted" in self.style else b"%d" % count, items)

    def labels(self, values):
        if "binary" in self.style:
            code = self.order + ("i8" if "wide" in self.style else "i4")
            return self.listed(len(values), np.array(values, code).tobytes()) if values else b"0"
        if len(values) > 1 and len(set(values)) == 1:
            return b"%d{%d}" % (len(values), values[0])
        return self.listed(len(values), b" ".join(b"%d" % value for value in values))

    def vectors(self, points):
        if "binary" in self.style:
            code = self.order + ("f4" if "single" in self.style else "f8")
            return self.listed(len(points), points.astype(code).tobytes())
        return self.listed(
            len(points), b"".join(b"\n(%r %r %r)" % tuple(x) for x in points.tolist())
        )

    def faces(self, faces):
        if "compact" in self.style:
            offsets = np.cumsum([0, *map(len, faces)]).tolist()
            return self.labels(offsets) + b"\n" + self.labels([*itertools.chain(*faces)])
        return self.listed(len(faces), b"".join(b"\n" + self.labels(face) for face in faces))


def ends(face, _):
    """The patches left and right, and the rest."""
    return "left" if face[0] < 1e-9 else "right" if face[0] > 1 - 1e-9 else "sides"
