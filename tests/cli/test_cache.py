"""The command's store of compiled programs, each use in a process of its own."""

import re

from tests.support import python

# Thirteen columns, so that the stored program calls LAPACK.
CODE = """
import jax
from rgpcm_jax.cli.main import app
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
app("cluster wine --scale --models EE --components 3 --starts 4".split(), standalone_mode=False)
print("compiled", sum(event.endswith("backend_compile_duration") for event in seen))
"""


def cluster(folder, **environment):
    """What the command printed, and whether it compiled anything."""
    output = python(CODE, RGPCM_CACHE_DIR=str(folder), **environment)
    return re.sub(r"compiled \d+", "", output), "compiled 0" not in output


def test_the_cache_is_used_and_may_be_damaged_shared_or_unwritable(tmp_path):
    result, compiled = cluster(tmp_path)
    assert compiled
    assert cluster(tmp_path) == (result, False)

    sizes = {entry: entry.stat().st_size for entry in tmp_path.rglob("*.program")}
    for entry in sizes:
        entry.write_bytes(entry.read_bytes()[:100])
    assert cluster(tmp_path) == (result, True)
    assert all(entry.stat().st_size > size / 2 for entry, size in sizes.items())

    (tmp_path / "programs").chmod(0o777)
    assert cluster(tmp_path) == (result, True)
    assert cluster(entry / "under a file") == (result, True)


def test_programs_for_several_devices_are_kept_too(tmp_path):
    result, _ = cluster(tmp_path, JAX_NUM_CPU_DEVICES="2")
    assert cluster(tmp_path, JAX_NUM_CPU_DEVICES="2") == (result, False)
