"""Running a policy outside the simulator: in Python on any samples, or as C on a microcontroller."""

from stmpc_gym.runtime._export import export_c
from stmpc_gym.runtime._manager import Command, NetworkManager, SensorFilter

__all__ = ["Command", "NetworkManager", "SensorFilter", "export_c"]
