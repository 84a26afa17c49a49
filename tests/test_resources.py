"""What the commands ask of the allocator."""

import os
import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource, numpy
from geomm.resources import keep_freed_memory
keep_freed_memory()
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    numpy.ones(2**26, numpy.uint8)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
print(faults(), faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The settings are glibc's.")
@pytest.mark.parametrize("own", [{}, {"MALLOC_ARENA_MAX": "2"}])
def test_a_freed_buffer_is_reused_unless_the_user_has_set_the_allocator(own):
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    output = subprocess.check_output([sys.executable, "-c", FAULTS], env=plain | own)
    first, second = map(int, output.split())
    assert (second < first / 10) == (not own)
