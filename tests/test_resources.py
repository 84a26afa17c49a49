"""What the commands ask of the allocator, and what they leave unloaded."""

import os
import platform
import subprocess
import sys

import pytest
from support import BLOBS, finish, python

FAULTS = """
import resource, sys, threading, numpy
from geomm.resources import keep_freed_memory
keep_freed_memory(one_heap=sys.argv[1] == "True")
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    numpy.ones(2**27, numpy.uint8)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
def twice():
    print(faults(), faults())
twice()
threading.Thread(target=twice).start()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The settings are glibc's.")
@pytest.mark.parametrize(
    ("own", "one_heap"), [({}, True), ({}, False), ({"MALLOC_ARENA_MAX": "2"}, True)]
)
def test_a_freed_buffer_is_reused_unless_the_user_has_set_the_allocator(own, one_heap):
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    plain["NUMPY_MADVISE_HUGEPAGE"] = "0"  # Huge pages would hide most of the faults.
    output = subprocess.check_output([sys.executable, "-c", FAULTS, str(one_heap)], env=plain | own)
    first, second, _, in_a_thread = map(int, output.split())
    assert (second < first / 10) == (not own)
    assert (in_a_thread < first / 10) == (one_heap and not own)


def test_plain_sampling_imports_nothing_for_pictures_or_scores(tmp_path):
    arguments = [f"--run={BLOBS}", "--samples=1", f"--out={tmp_path}"]
    code = (
        f"import sys; from experiments import sample; status = sample.main({arguments});"
        "print(status, *{'matplotlib', 'scipy.ndimage', 'scipy.sparse'} & set(sys.modules))"
    )
    assert finish(python("-c", code)).endswith("\n0\n")
