"""Export the attitude filter, build it for a Cortex-M4F, and run its self-test in QEMU.

    python examples/cortex_m4/run.py [folder]

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. The log is a
simulated IMU. The files stay in the folder, if one is given.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import estimkit as ek

HERE = Path(__file__).resolve().parent
TOOLS = "arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm"
GCC = [TOOLS[0], "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-O2", "-std=c99"]
GCC += ["-ffp-contract=fast", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
LINK = ["-nostartfiles", "--specs=nano.specs", "-T", HERE / "board.ld", "-Wl,--gc-sections", "-lm"]
# With -icount, each instruction takes a nanosecond of the board's time.
QEMU = [TOOLS[2], "-M", "mps2-an386", "-semihosting", "-icount", "shift=0", "-nic", "none"]
QEMU += ["-display", "none", "-monitor", "none", "-serial", "none", "-kernel"]
DT, ROWS = 0.01, 50


def simulated_imu(n_rows=500):
    rng = np.random.default_rng(0)
    rate = np.sin(np.outer(DT * np.arange(n_rows), [1.3, 0.9, 0.5]))
    attitude, readings = Rotation.from_euler("xyz", [0.3, -0.2, 1.0]), []
    for each in rate:
        attitude = attitude * Rotation.from_rotvec(each * DT)
        readings.append(attitude.inv().apply([[0, 0, 9.81], [0, 20, -40]]).ravel())
    noise = rng.normal(size=(n_rows, 6)) * np.repeat([0.05, 0.6], 3)
    return readings + noise, rate + 0.01 + rng.normal(0, 0.003, rate.shape)


def main(folder):
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        sys.exit(f"Install {', '.join(missing)} first.")

    def call(*command):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(command, cwd=folder, timeout=300, **pipes)
        if done.returncode:
            sys.exit(f"{command[0]} failed:\n{done.stdout}")
        return done.stdout

    X, gyro = simulated_imu()
    ekf = ek.ExtendedKalmanFilter(ek.models.Attitude(dt=DT)).fit(X, u=gyro)
    print(ek.export_c(ekf, folder, "attitude", "float32", X=X, u=gyro, self_test=ROWS))

    call(*GCC, "-c", "attitude.c")
    kept = [f"-Wl,-u,attitude_{name}" for name in ("init", "start", "update", "refresh")]
    call(*GCC, "attitude.o", *kept, "-Wl,-e,attitude_predict", *LINK, "-o", "alone.elf")
    for title, file in (("the filter", "attitude.o"), ("with what it takes of libm", "alone.elf")):
        code, data = map(int, call(TOOLS[1], file).split()[6:8])
        print(f"flash, {title}: {code + data} bytes")

    sources = ["attitude.o", "attitude_test.c", HERE / "board.c", "-I.", "-DATTITUDE_NO_MAIN"]
    call(*GCC, *sources, f"-DROWS={ROWS}", *LINK, "-o", "board.elf")
    print(*(x for x in call(*QEMU, "board.elf").splitlines() if "has no peer" not in x), sep="\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(sys.argv[1] if sys.argv[1:] else temporary)
