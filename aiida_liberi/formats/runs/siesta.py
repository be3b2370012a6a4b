"""A run of SIESTA: its ``.HSX`` or ``.TSHS``, the ``.ion`` files of its species, its input and its log."""

import io
import re
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals.siesta import is_ion_nc, is_ion_xml
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.assembly import CoreTable, LoadedRun
from aiida_liberi.formats.runs.files import read_log
from aiida_liberi.formats.runs.siesta_geometry import geometry_of
from aiida_liberi.formats.runs.siesta_matrices import SiestaMatrices, read_hsx, read_tshs
from aiida_liberi.formats.runs.sparse import blocks_of_elements
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.text import markup
from aiida_liberi.formats.text.search import files_in, find_file, not_found
from aiida_liberi.formats.text.source import Source, number, plain_name, table, warn

_FOLDED = f"{assembly.FOLDED}: run again with a k mesh, or with ForceAuxCell T"
_LOG_NAME = re.compile(r"(?i).*\.(out|log|output|stdout|txt|o\d+)|out|log|output|stdout")


def matrix_file(source: Source) -> Path:
    """The ``.HSX`` or ``.TSHS`` that an input file led to."""
    label, folders = Fdf(source).word("SystemLabel", "siesta"), [Path(source.name).parent]
    names = [f"{label}.HSX", f"{label}.TSHS"]
    if (path := find_file(names, folders)) is None:
        raise source.error(f"{not_found(names, folders)}; SIESTA writes the first with SaveHS T")
    return path


def load(path: Path, given_input: Path | None, basis_dirs: list[Path]) -> LoadedRun:
    """The run of a matrix file. Its settings come from the input and the log that have its SystemLabel."""
    label, _, suffix = plain_name(path).rpartition(".")
    content = read_hsx(path) if suffix.lower() == "hsx" else read_tshs(path)
    fdf = Fdf(Source.read(given_input)) if given_input else _find_input(path.parent, label)
    log_path, log = _find_log(path.parent, fdf.word("SystemLabel", "siesta") if fdf else label)
    reasons = _refusals(content, fdf, log_path, log)
    if not content.folded or len(content.values) > 3:
        assembly.refuse(path, reasons)
    try:
        structure, content = geometry_of(path, content, fdf, find_file([f"{label}.XV"], [path.parent]))
        orbitals = assembly.find_orbitals(structure, [*basis_dirs, path.parent])
        matrices = blocks_of_elements(str(path), content.sizes, [content.matrices()])
        arranged = assembly.arranged(structure, orbitals, matrices, content.folded)
    except InputError:
        assembly.refuse(path, reasons)  # A missing file is not worth finding for a run that is refused.
        raise
    assembly.refuse(path, [_FOLDED] * arranged.folded + reasons)
    if fdf is None and not log:
        warn(f"{path}: no .fdf input or log is next to it, so it is taken on trust as a PBE run without +U")
    elif fdf and not given_input and fdf.word("SystemLabel", "siesta") != label:
        warn(f"{path}: the settings are taken from {fdf.source.name}, although that has another SystemLabel")
    outcomes = re.findall(r"SCF cycle converged|SCF Convergence by|SCF_NOT_CONV|SCF did not converge", log)
    if outcomes and "not" in outcomes[-1].lower():
        assembly.warn_not_converged(log_path, "SCF_NOT_CONV")
    elif not outcomes and re.search(r"(?m)^ *scf: +\d", log) and ">> End of run" not in log:
        assembly.warn_not_converged(log_path, "the log ends within the SCF loop")
    filling = _filling(content, fdf, log)
    if filling.moment is not None and suffix.lower() == "tshs":
        warn(f"{path}: with a fixed spin, SIESTA shifts the down levels of a .TSHS to the up Fermi level")
    cores = {
        name: None if structure.species[name].ghost else read_ion_core(Source.read(source))
        for name, source in orbitals.sources.items()
        if source is not None
    }
    return assembly.loaded_run(arranged, orbitals, "siesta", filling, cores)


def _find_input(folder: Path, label: str) -> Fdf | None:
    """The ``.fdf`` with species whose SystemLabel is `label`, or the only one with species if none has it."""
    paths = [path for path in files_in(folder) if plain_name(path).lower().endswith(".fdf")]
    inputs, errors = [], []
    for path in sorted(paths, key=lambda path: plain_name(path)[:-4] != label):
        try:
            if "ChemicalSpeciesLabel" in (fdf := Fdf(Source.read(path))):
                inputs.append(fdf)
        except InputError as error:  # It matters only if no other file is the input.
            errors.append(error)
    if errors and not inputs:
        raise errors[0]
    matching = [fdf for fdf in inputs if fdf.word("SystemLabel", "siesta") == label]
    # Of a file and one that includes it, the second has more of the settings.
    return max(matching or inputs[: len(inputs) == 1], key=lambda fdf: "XC.Functional" in fdf, default=None)


def _find_log(folder: Path, label: str) -> tuple[Path | None, str]:
    """The newest log of a run with this SystemLabel, and its text. SIESTA leaves the log's name to the user."""
    paths = [path for path in files_in(folder) if _LOG_NAME.fullmatch(plain_name(path))]
    for path in sorted(paths, key=lambda path: -path.stat().st_mtime):
        if re.search(rf"(?m)^reinit: System Label: *{re.escape(label)} *$", text := read_log(path)):
            return path, text
    return None, ""


def _refusals(content: SiestaMatrices, fdf: Fdf | None, log_path: Path | None, log: str) -> list[str]:
    reasons = [assembly.SPINORS] * (len(content.values) > 3)
    mixture = next((label for label in ("XC.Mix", "XC.Hybrid") if fdf and label in fdf), None)
    logged = re.search(r"xc_check: Exchange-correlation functional:\s+xc_check: *(.*\S)", log)
    if fdf and mixture:
        if not _mixes_to_pbe(fdf, mixture):
            reasons.append(assembly.not_pbe("a mixture", fdf[mixture].place))
    elif (
        fdf
        and (name := f"{fdf.word('XC.Functional', 'LDA')} {fdf.word('XC.Authors', 'PZ')}").upper()
        != "GGA PBE"
    ):
        reasons.append(assembly.not_pbe(name, f"XC.Functional and XC.Authors of {fdf.source.name}"))
    elif logged and not re.fullmatch(r"GGA Perdew, Burke (&|and) Ernzerhof 1996|(GGA )?PBE", logged[1]):
        reasons.append(assembly.not_pbe(logged[1].replace("Ceperley", "LDA Ceperley"), log_path))
    if (fdf and ("DFTU.Proj" in fdf or "LDAU.Proj" in fdf)) or "hubbard_term:" in log:
        reasons.append(assembly.HUBBARD)
    if fdf and fdf.word("SolutionMethod", "").lower().startswith("transi"):
        reasons.append(assembly.TRANSPORT)
    return reasons


def _mixes_to_pbe(fdf: Fdf, label: str) -> bool:
    """Whether a block of functionals, each with a weight of its exchange and of its correlation, adds up to PBE."""
    weights = np.zeros(2)
    for line in fdf.block(label)[1:]:
        name, given = line.word(1, "a functional").upper(), np.array(line.reals(2, 2, "a weight"))
        parts = [name == "PBE" or name.endswith(f"GGA_{part}_PBE") for part in "XC"]
        if given.any() and not any(parts):
            return False
        weights += given * parts
    return bool(np.allclose(weights, 1))


def _filling(content: SiestaMatrices, fdf: Fdf | None, log: str) -> Filling:
    """The electrons and the smearing, and the moment if the input or else the log says that it was fixed."""
    spin = assembly.spin_of(len(content.values) - 1)
    temperature = content.temperature
    moment = None
    if fdf is None:
        logged = re.search(r"(?i)redata: (?:Total spin|Value of the Spin).*= *(\S+)", log)
        return Filling(content.electrons, temperature, number(logged[1]) if logged else None, spin)
    smearing = fdf.word("OccupationFunction", "FD").upper()
    if smearing == "MP":
        order = fdf["OccupationMPOrder"].whole(1, "the order", 0, 100) if "OccupationMPOrder" in fdf else 1
        temperature = assembly.fermi_temperature(temperature, order)
    elif smearing == "COLD":
        temperature = assembly.fermi_temperature(temperature, None)
    if fdf.flag("Spin.Fix", "FixSpin") and spin is Spin.COLLINEAR:
        moment = next((fdf[label].real(1) for label in ("Spin.Total", "TotalSpin") if label in fdf), 0.0)
    return Filling(content.electrons, temperature, moment, spin)


def read_ion_core(source: Source) -> CoreTable | None:
    """The core density of an ``.ion``, ``.ion.xml`` or ``.ion.nc`` file, or None if it has no core correction."""
    if is_ion_nc(source):
        return _netcdf_core(source)
    if is_ion_xml(source):
        cores = markup.parse(source, free_text="preamble").all("core")
        rows = cores[0].one("radfunc").one("data").lines() if cores else []
    elif heading := re.search(r"(?im)^[ \t]*#[ \t]*Core:", source.text):
        start = source.text.count("\n", 0, heading.end()) + 1
        lines = [line for line in source.lines() if line.number > start]
        points = lines[0].whole(0, "the number of points", 4) if lines else 1
        if len(rows := lines[1 : 1 + points]) < points:
            raise source.cut_off("the end of the core density")
    elif re.search(r"(?m)^ *\w+ +\w+ +\w+ +[pf]c(ec|he) *$", source.text):  # the pseudopotential's header
        raise source.cut_off("the core density that its pseudopotential has")
    else:
        return None
    r, density = table(rows, 2).T
    return (r, density) if rows else None


def _netcdf_core(source: Source) -> CoreTable | None:
    from scipy.io import netcdf_file

    try:
        with netcdf_file(io.BytesIO(source.data), mmap=False) as file:
            if "core" not in file.variables or not getattr(file, "Core_flag", 1):
                return None
            core = file.variables["core"]
            return np.arange(len(core.data), dtype=float) * float(core.Core_delta), np.array(core.data, float)
    except Exception as error:  # SciPy's reader has no error type of its own.
        raise source.error(f"the core density is cut off or damaged: {error!r}") from None
