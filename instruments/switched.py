"""An attenuator whose shuttering is left to an optical switch behind it."""

from instruments.roles import Attenuator, Switch


class SwitchedAttenuator:
    def __init__(self, attenuator: Attenuator, switch: Switch) -> None:
        self._attenuator, self._switch = attenuator, switch
        self.range_db, self.set_attenuation = attenuator.range_db, attenuator.set_attenuation

    def set_shutter(self, is_open: bool) -> None:
        if is_open:
            self._attenuator.set_shutter(True)
        self._switch.set_shutter(is_open)
