import os
import subprocess
import sys

KERNEL = """
from ilacsim.scenarios.arrays import compiled_with
from step import step

@compiled_with(step)
def kernel():
    return step()

print(kernel(), sum(kernel.stats.cache_hits.values()))
"""
STEP = "from ilacsim.scenarios.arrays import compiled_step\n\n@compiled_step\ndef step():\n    return {}\n"


def test_a_stored_kernel_is_used_again_until_a_step_in_another_file_changes(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    for value, cache_hits in ((1, 0), (1, 1), (22, 0)):
        (tmp_path / "step.py").write_text(STEP.format(value))
        printed = subprocess.check_output([sys.executable, "kernel.py"], cwd=tmp_path, env=environment, text=True)
        assert printed.split() == [str(value), str(cache_hits)]
