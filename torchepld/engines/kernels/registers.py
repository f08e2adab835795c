"""Where a site keeps the numbers of a scheme's registers, in generated code.

There are two *areas*. The "row" lasts from step to step, and the host can reach it. The "work" is scratch that a site
borrows for one step.
"""

from ...energy.polynomial import Component
from ...energy.system import System
from ...schemes.base import STATE


class Registers:
    """The places of one sublattice's numbers. The state comes first, and the others in the order of their first use.

    With `all_in_row`, the scratch registers stand in the row too, as stages on the host need them to.
    """

    def __init__(self, system: System, sublattice: int, all_in_row: bool) -> None:
        state = [component for component in system.layout.components if system.has(sublattice, component)]
        state_places = {(STATE, component): place for place, component in enumerate(state)}
        self.places: dict[str, dict[tuple[str, Component], int]] = {"row": state_places, "work": {}}
        self.scratch_area = "row" if all_in_row else "work"

    def place(self, register: str, component: Component) -> tuple[str, int]:
        """The area of a number, and its place there. A new number gets the next free place."""
        area = "row" if register == STATE else self.scratch_area
        places = self.places[area]
        return area, places.setdefault((register, component), len(places))
