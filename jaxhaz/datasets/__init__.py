"""The data of the papers that jaxhaz implements, each as `Lifetimes`.

The papers were read from scans. Every value that was changed is stated with its data set.
"""

from importlib import resources

import numpy as np

from .._data.lifetimes import Lifetimes
from .._numerics.types import Array

__all__ = [
    "aarset",
    "davis_fifth_bus_motor",
    "davis_r348_resistor",
    "davis_third_bus_motor",
    "main_rotor_blade",
    "oral_irrigators",
    "rotor_brake_assembly",
    "us_white_females_1969_71",
]


def _columns(name: str) -> Array:
    lines = (resources.files(__name__) / f"{name}.csv").read_text("utf-8").splitlines()
    return np.loadtxt(lines, delimiter=",", skiprows=1, ndmin=2, unpack=True)


def _grouped(name: str) -> Lifetimes:
    lower, upper, count = _columns(name)
    return Lifetimes.between(lower, upper, weight=count)


def aarset() -> Lifetimes:
    """Failure times of 50 devices (Aarset 1987): the classic bathtub."""
    return Lifetimes(*_columns("aarset"))


def main_rotor_blade() -> Lifetimes:
    """Hours to failure of 52 helicopter main rotor blades, as printed by Pham.

    Unsorted and with ties. All are taken as failures, as Pham takes them.
    """
    return Lifetimes(*_columns("main_rotor_blade"))


def rotor_brake_assembly() -> Lifetimes:
    """Hours to failure of 14 helicopter rotor brake assemblies, as printed by Pham."""
    return Lifetimes(*_columns("rotor_brake_assembly"))


def oral_irrigators() -> Lifetimes:
    """96 failures of oral irrigators, and 2 units still running at 700.

    From Colvert and Boardman (1976), through Table V of Acar (1978). Acar speaks of 98 failures,
    but his table holds 96, and the source could not be found. Three entries broke the table's
    order and were changed by one digit: 418.32 to 518.32 (the only choice), 491.06 to 401.06
    (391.06 would also do) and 459.62 to 449.62 (others would do, or it may only be misplaced).
    """
    return Lifetimes(*_columns("oral_irrigators"))


def us_white_females_1969_71() -> Lifetimes:
    """The United States life table for white females, 1969-71, through Acar (1978).

    Deaths among 100,000 in each year of age to 109; 11 reach 110. Repaired so that survivors less
    deaths give the next survivors: survivors at age 1 (99468 to 98468) and 83 (32629 to 37629),
    deaths at 38 (153 to 155), 44 (263 to 265) and 60 (911 to 891).
    """
    age, survivors, deaths = _columns("us_white_females_1969_71")
    last = survivors[-1] - deaths[-1]
    return Lifetimes.life_table(np.append(age, age[-1] + 1), np.append(survivors, last))


def davis_third_bus_motor() -> Lifetimes:
    """101 third failures of bus motors, grouped (Davis 1952, through Kumar and Gupta)."""
    return _grouped("davis_third_bus_motor")


def davis_fifth_bus_motor() -> Lifetimes:
    """85 fifth failures of bus motors, grouped (Davis 1952, through Kumar and Gupta)."""
    return _grouped("davis_fifth_bus_motor")


def davis_r348_resistor() -> Lifetimes:
    """93 failures of the R348 resistor, grouped (Davis 1952, through Kumar and Gupta)."""
    return _grouped("davis_r348_resistor")
