"""`load` on damaged and hostile files: a `ValueError` or a model that works, and soon."""

import io
import json
import struct
import time
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest

import rgpcm_jax as rg
from tests.support import DATA

MODELS = sorted(DATA.glob("format_*.rgpcm"))
ODD = [None, -1, 0, 1e308, float("nan"), "x", "", [], [[]], [None], {}, True, 10**30]


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def opened(content, path):
    """The model or the error, under a cap on processor time and on memory."""
    path.write_bytes(content)
    tracemalloc.start()
    began = time.process_time()
    try:
        return rg.load(path)
    except ValueError as error:
        return error
    finally:
        peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
        assert peak < 2**25
        assert time.process_time() - began < 10


def flipped(content, rng):
    changed = np.frombuffer(content, np.uint8).copy()
    changed[rng.integers(len(changed), size=rng.integers(1, 4))] = rng.integers(256)
    return changed.tobytes()


def damaged(path, rng):
    members, kind = members_of(path), rng.integers(5)
    name = rng.choice([name for name in members if name != "header.json"])
    if kind == 0:
        return flipped(path.read_bytes(), rng)
    if kind == 1:
        members[name] = flipped(members[name], rng)
    elif kind == 2:
        del members[name]
    elif kind == 3:
        header = json.loads(members["header.json"])
        header[rng.choice(list(header))] = ODD[rng.integers(len(ODD))]
        members["header.json"] = json.dumps(header)
    else:
        a = np.load(io.BytesIO(members[name]))
        forms = [a[:-1], a[..., :-1], a[None], a.T, -a, a * 0, a + np.nan, a.astype(str), a.sum()]
        np.save(buffer := io.BytesIO(), forms[rng.integers(len(forms))])
        members[name] = buffer.getvalue()
    return packed(members)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_fuzz(path, tmp_path):
    rng, refused = np.random.default_rng(0), 0
    rows = rg.load(path).sample(5)[0]
    for _ in range(ROUNDS := 200):
        found = opened(damaged(path, rng), tmp_path / "m")
        if isinstance(found, ValueError):
            refused += 1
            assert "Copy or save" in str(found) or "model" in str(found) or "Upgrade" in str(found)
            continue
        with warnings.catch_warnings(action="ignore"):
            assert found.summary()
            assert found.predict_proba(rows).shape == (5, found.n_components + found.noise)
    assert refused > ROUNDS / 2


@pytest.mark.parametrize("name", ["nan_weights", "false_shape"])
def test_impossible_arrays(name, tmp_path):
    assert "damaged" in str(opened((DATA / "hard" / f"{name}.rgpcm").read_bytes(), tmp_path / "m"))


def test_a_small_file_cannot_take_much_memory(tmp_path):
    members = members_of(MODELS[0]) | {"header.json": b"[" + b"{}," * 2**24 + b"0]"}
    content = bytearray(packed(members))
    assert "the limit is 8,388,608" in str(opened(content, tmp_path / "m"))
    struct.pack_into("<I", content, content.index(b"PK\x01\x02") + 24, 100)  # a false size
    assert "damaged" in str(opened(content, tmp_path / "m"))
    bzipped = packed(members_of(MODELS[0]), zipfile.ZIP_BZIP2)
    assert "deflate" in str(opened(bzipped, tmp_path / "m"))


@pytest.mark.parametrize("name", ["axes_rest", "axes_total", "axes_origin.npy"])
def test_a_model_that_lacks_part_of_its_axes_is_refused(name, tmp_path):
    members = members_of(DATA / "format_3_axes.rgpcm")
    header = json.loads(members["header.json"])
    del (members if name in members else header)[name]
    (tmp_path / "m").write_bytes(packed(members | {"header.json": json.dumps(header)}))
    with pytest.raises(ValueError, match="truncated or damaged"):
        rg.load(tmp_path / "m")
