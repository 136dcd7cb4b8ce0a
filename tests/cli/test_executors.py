"""One job run serially, on a pool and on a Dask cluster, and killed on the way."""

import os
import random
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest
from systems import ROOT

import instnb
from instnb.cli import main
from instnb.units import ANGSTROM_PER_BOHR

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

EXAMPLE = ROOT / "examples" / "hydroxymethylene"
JOB = """
reactant = "reactant.xyz"
saddle = "saddle.xyz"
temperatures = [400]
rtol = 0.05
"""
LOGGED_XTB = '''
import os
import signal
from pathlib import Path

from tblite.ase import TBLite


class Logged(TBLite):
    """Notes each finished calculation. The file "crash" makes one process die in mid-run."""

    def __init__(self, folder):
        super().__init__(accuracy=1e-4, verbosity=0)
        self.log, self.crash = Path(folder, "log"), Path(folder, "crash")

    def calculate(self, atoms, *rest):
        super().calculate(atoms, *rest)
        if self.crash.exists() and len(self.log.read_text().splitlines()) >= 80:
            self.crash.unlink(missing_ok=True)
            os.kill(os.getpid(), signal.SIGKILL)
        with self.log.open("a") as file:
            place = os.path.abspath(self.directory)
            file.write(f"{os.getpid()} {atoms.positions.tobytes().hex()} {place}\\n")
'''


def prepare(folder, extra="", calculator=None):
    for path in EXAMPLE.glob("*.xyz"):
        shutil.copy(path, folder)
    (folder / "logged_xtb.py").write_text(LOGGED_XTB)
    (folder / "log").touch()
    calculator = calculator or f'{{ name = "logged_xtb:Logged", folder = "{folder}" }}'
    (folder / "job.toml").write_text(f"{JOB}{extra}\ncalculator = {calculator}")
    return ["rates", str(folder / "job.toml"), "--output", str(folder / "k.nc")]


def logged(folder):
    """The process, the geometry and the working folder of each finished calculation."""
    return [line.split(" ", 2) for line in (folder / "log").read_text().split("\n")[:-1]]


def stored(folder):
    with closing(sqlite3.connect(folder / "job.sqlite")) as database:
        return [
            np.frombuffer(row[0])
            for row in database.execute("SELECT point FROM records ORDER BY rowid")
        ]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    assert main(prepare(folder)) == 0
    return folder


def assert_same_rates(folder, serial):
    found, expected = (instnb.load_rates(each / "k.nc") for each in (folder, serial))
    assert (expected.status == "ok").all()
    np.testing.assert_allclose(found.rate, expected.rate, rtol=1e-6)


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@contextmanager
def running(arguments, folder, calculations):
    """The command in a process group of its own, once it has made that many calculations."""
    command = [sys.executable, "-m", "instnb", *arguments, "--quiet"]
    # A test runner in the background may ignore SIGINT, and its children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    signal.signal(signal.SIGINT, previous)
    with process:
        try:
            wait_for(lambda: len(logged(folder)) >= calculations or process.poll() is not None)
            yield process
        finally:
            process.kill()


def assert_resumes(arguments, folder, serial, in_flight=None):
    kept, before = stored(folder), len(logged(folder))
    assert 0 < len(kept) < len(stored(serial))
    # A new run first tries whether the calculator needs to be told a state, and does not keep that.
    assert len(logged(serial)) == len(stored(serial)) + 1
    assert in_flight is None or before - 1 - len(kept) <= in_flight
    (folder / "log").write_text("")
    # The rest runs here, without workers: a store does not depend on who filled it.
    job = folder / "job.toml"
    job.write_text(job.read_text().replace("workers = 2", ""))
    assert main(arguments) == 0
    assert_same_rates(folder, serial)
    check, *new = [np.frombuffer(bytes.fromhex(entry[1])) for entry in logged(folder)]
    np.testing.assert_allclose(check / ANGSTROM_PER_BOHR, kept[0], atol=1e-9)
    new = np.array(new)
    assert len(kept) + len(new) == len(stored(serial))
    assert min(abs(new / ANGSTROM_PER_BOHR - point).max(axis=1).min() for point in kept) > 1e-9


def test_process_pool_gives_the_serial_rates(tmp_path, serial):
    environment = dict(os.environ)
    assert main(prepare(tmp_path, "workers = 2", '"xtb"')) == 0
    assert_same_rates(tmp_path, serial)
    assert os.environ == environment


def dask_cluster(folder, workers):
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(folder),
    )


def test_dask_cluster_gives_the_serial_rates_though_a_worker_is_killed(tmp_path, serial):
    (tmp_path / "crash").touch()
    with dask_cluster(tmp_path, 2) as cluster:
        assert main(prepare(tmp_path, f'scheduler = "{cluster.scheduler_address}"')) == 0
    assert not (tmp_path / "crash").exists()
    assert_same_rates(tmp_path, serial)
    processes, _, places = map(set, zip(*logged(tmp_path), strict=True))
    assert len(processes) >= 2 and str(os.getpid()) not in processes
    # Calculators that work through files must not share a folder.
    assert len(places) == len(logged(tmp_path))


def test_a_lost_scheduler_ends_the_run_with_one_line(tmp_path):
    with dask_cluster(tmp_path, 1) as cluster:
        arguments = prepare(tmp_path, f'scheduler = "{cluster.scheduler_address}"')
        with running(arguments, tmp_path, 5) as process:
            cluster.close()
            error = process.communicate(timeout=300)[1]
    assert process.returncode == 1
    assert error.count("\n") == 1 and "has gone" in error, error


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, capsys):
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main([*prepare(tmp_path, f'scheduler = "{address}"'), "--quiet"]) == 2
    assert f"no Dask scheduler answers at {address}" in capsys.readouterr().err


@pytest.mark.parametrize("seed", [1, 2])
def test_a_killed_run_resumes_and_repeats_nothing(tmp_path, serial, seed):
    chance, arguments = random.Random(seed), prepare(tmp_path)
    with running(arguments, tmp_path, chance.randrange(2, len(logged(serial)) - 40)) as process:
        time.sleep(chance.uniform(0, 0.02))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert not (tmp_path / "k.nc").exists()
    assert_resumes(arguments, tmp_path, serial, in_flight=1)


@pytest.mark.parametrize("extra", ["", "workers = 2"])
def test_ctrl_c_stops_with_one_line_and_resumes(tmp_path, serial, extra):
    arguments = prepare(tmp_path, extra)
    with running(arguments, tmp_path, 50) as process:
        os.killpg(process.pid, signal.SIGINT)
        error = process.communicate(timeout=300)[1]
    assert process.returncode == 130
    assert error.count("\n") == 1 and "resumes" in error, error
    assert_resumes(arguments, tmp_path, serial)


def test_workers_do_not_outlive_a_killed_run(tmp_path):
    with running(prepare(tmp_path, "workers = 2"), tmp_path, 5) as process:
        process.kill()
        # The workers hold the same pipe, so it closes only when the last of them has gone.
        process.communicate(timeout=300)
    assert process.returncode == -signal.SIGKILL
    assert str(process.pid) not in {entry[0] for entry in logged(tmp_path)}


def test_a_dead_local_worker_is_a_failure_that_resumes(tmp_path, serial, capsys):
    (tmp_path / "crash").touch()
    arguments = prepare(tmp_path, "workers = 2")
    assert main([*arguments, "--quiet"]) == 1
    assert capsys.readouterr().err.count("\n") == 1
    assert_resumes(arguments, tmp_path, serial)
