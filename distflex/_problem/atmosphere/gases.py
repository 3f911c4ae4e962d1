"""The old home of `Gas`, until its last users import it from `_grid.gases`."""

from ..._grid import gases
from ..._grid.gases import MOLAR_MASSES as MOLAR_MASSES
from ..._grid.gases import plain_name as plain_name
from ..gas import gas_of


class Gas(gases.Gas):
    of = staticmethod(gas_of)
