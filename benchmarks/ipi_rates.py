"""Müller–Brown rates from i-PI, as a process of its own that writes rates.json.

    python -m benchmarks.ipi_rates {scripted,commands} FOLDER P T1 T2 ...

"commands" starts i-PI and its post-processor once for each temperature, as its examples do.
"scripted" calls both from this one interpreter, which saves all those starts. Either way the
stationary points are free, and each temperature starts from the orbit and Hessians of the last.
"""

import io
import json
import os
import re
import subprocess
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.constants import physical_constants

from benchmarks import ipi_surface
from benchmarks.ipi_surface import Array, surface

MASS = 1.00782503207 / physical_constants["electron mass in u"][0]
HARTREE_PER_KELVIN = physical_constants["kelvin-hartree relationship"][0]
SECONDS_PER_AU = physical_constants["atomic unit of time"][0]
REACTANT, SADDLE = np.array([[-0.05001082, 0.4666941, 0], [-0.82200156, 0.6243128, 0]])
_MAX_STEPS = 200

# Newton–Raphson steps with the default Powell updates were the fastest of i-PI's optimisers here.
_INPUT = """<simulation mode="static" verbosity="quiet" threading="False" safe_stride="1000">
  <output prefix="run"></output>
  <total_steps>{steps}</total_steps>
  <ffdirect name="surface" pbc="False" threaded="False">
    <pes>custom</pes><pes_path>{driver}</pes_path><batch_size>{beads}</batch_size>
  </ffdirect>
  <system>
    <beads natoms="1" nbeads="{beads}">
      <q shape="({beads}, 3)">{path}</q><m>[{mass}]</m><names>[H]</names>
    </beads>
    <cell shape="(3, 3)">[200, 0, 0, 0, 200, 0, 0, 0, 200]</cell>
    <forces><force forcefield="surface"/></forces>
    <ensemble><temperature>{thermal_energy}</temperature></ensemble>
    <motion mode="instanton">
      <fixcom>False</fixcom>
      <instanton mode="rate">
        <opt>NR</opt><biggest_step>0.1</biggest_step><alt_out>-1</alt_out>
        <energy_shift>{zero}</energy_shift>
        <hessian shape="(3, {columns})">{hessians}</hessian><hessian_final>True</hessian_final>
      </instanton>
    </motion>
  </system>
</simulation>"""


def run_commands(temperature: float) -> str:
    """Optimise and post-process in two new processes; return the post-processor's report."""
    launcher = Path(sys.executable).with_name("i-pi")
    subprocess.run([sys.executable, launcher, "input.xml"], check=True, capture_output=True)
    tool = [sys.executable, "-m", "ipi.utils.tools.instanton_postproc", "RESTART"]
    options = ["-c", "instanton", "-asr", "none", "-t", str(temperature)]
    return subprocess.run(tool + options, check=True, capture_output=True, text=True).stdout


def run_scripted(temperature: float) -> str:
    """The same in this process."""
    from ipi.engine.simulation import Simulation
    from ipi.utils.tools.instanton_postproc import instanton_compute

    with redirect_stdout(io.StringIO()) as report, suppress(SystemExit):
        simulation = Simulation.load_from_xml(Path("input.xml").read_text())
        simulation.run()
        simulation.chk.write(store=True)
        instanton_compute("RESTART", "instanton", temperature * HARTREE_PER_KELVIN, asr="none")
    return report.getvalue()


def hessian(point: Array) -> Array:
    """The Hessian (3, 3) by central differences."""
    steps = 1e-5 * np.eye(3)
    return (surface(point + steps)[1] - surface(point - steps)[1]) / 2e-5


def rate(report: str, beta: float, images: int) -> float:
    """The rate in s⁻¹, which i-PI leaves to its user, from the factors in its report."""
    row = report.partition("S2/hbar")[2].splitlines()[1]
    spread, _, _, _, log_vibrations, action, *_ = map(float, re.findall(r"-?\d+\.\d+", row))
    step = beta / images
    ring_modes = 4 * np.sin(np.pi * np.arange(images) / images)[:, None] ** 2
    curvatures = np.linalg.eigvalsh(hessian(REACTANT)) / MASS
    log_reactant = -np.log(ring_modes + step**2 * curvatures).sum() / 2
    prefactor = np.sqrt(spread / (2 * np.pi * step)) / beta
    return float(prefactor * np.exp(log_vibrations - action - log_reactant) / SECONDS_PER_AU)


def restart_state() -> tuple[Array, Array]:
    """The converged half ring and its Hessians."""
    state = ElementTree.parse("RESTART")
    if int(state.findtext("step", "0")) >= _MAX_STEPS - 1:
        raise RuntimeError("i-PI did not converge")
    path, hessians = (json.loads(state.findtext(f".//{tag}", "")) for tag in ("q", "hessian"))
    return np.array(path), np.array(hessians)


def main() -> None:
    mode, folder, count, *temperatures = sys.argv[1:]
    os.chdir(folder)
    run = {"commands": run_commands, "scripted": run_scripted}[mode]
    images, beads = int(count), int(count) // 2
    unstable = np.linalg.eigh(hessian(SADDLE))[1][:, 0]
    path = SADDLE + 0.2 * np.cos(np.linspace(0, np.pi, beads))[:, None] * unstable
    hessians = np.hstack([hessian(point) for point in path])
    rates = []
    for temperature in map(float, temperatures):
        thermal_energy = temperature * HARTREE_PER_KELVIN
        text = _INPUT.format(
            steps=_MAX_STEPS,
            driver=ipi_surface.__file__,
            beads=beads,
            columns=3 * beads,
            path=path.ravel().tolist(),
            hessians=hessians.ravel().tolist(),
            mass=MASS,
            thermal_energy=thermal_energy,
            zero=surface(REACTANT[None])[0][0],
        )
        Path("input.xml").write_text(text)
        report = run(temperature)
        path, hessians = restart_state()
        rates.append(rate(report, 1 / thermal_energy, images))
    Path("rates.json").write_text(json.dumps(rates))


if __name__ == "__main__":
    main()
