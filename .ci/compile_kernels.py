"""Fill the disk cache, so that the test processes do not each compile the same kernels."""

import sys

import estimkit  # noqa: F401
from estimkit._compiler.native.stage import Stage

stages = {
    each: None
    for name, module in list(sys.modules.items())
    if name.startswith("estimkit.")
    for each in vars(module).values()
    if isinstance(each, Stage)
}
for stage in stages:
    stage.bind(None)
print(f"{len(stages)} stages compiled")
