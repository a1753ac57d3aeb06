"""The one rule for the unit of a quantity, against the table of units in EPANET's manual."""

import pytest

from pignn_lightning.formats.tables.units import roughness_unit, unit_of
from pignn_lightning.network.units import PSI, Units, setting_quantity

CUSTOMARY = Units("GPM", "psi", PSI)


@pytest.mark.parametrize(
    ("units", "quantity", "size", "name"),
    [
        (CUSTOMARY, "pressure", 0.70344, "psi"),
        (CUSTOMARY, "level", 0.3048, "ft"),
        (CUSTOMARY, "diameter", 0.0254, "in"),
        (CUSTOMARY, "extra demand", 6.30902e-5, "GPM"),
        (CUSTOMARY, "volume", 0.0283168, "ft3"),
        (CUSTOMARY, setting_quantity("FCV"), 6.30902e-5, "GPM"),
        (CUSTOMARY, setting_quantity("TCV"), 1, ""),
        (Units("CMS"), "diameter", 0.001, "mm"),
        (Units.si(), "diameter", 1, "m"),
        (Units("CMH"), "velocity", 1, "m/s"),
    ],
)
def test_a_quantity_has_epanets_unit(units, quantity, size, name):
    assert unit_of(units, quantity) == (pytest.approx(size, rel=1e-5), name)


def test_only_darcy_weisbach_roughness_has_a_unit():
    assert roughness_unit(CUSTOMARY, "H-W") == (1, "")
    assert roughness_unit(CUSTOMARY, "D-W") == (pytest.approx(0.0003048), "0.001 ft")
    assert roughness_unit(Units(), "D-W") == (0.001, "mm")
