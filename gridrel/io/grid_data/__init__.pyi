from .initiator import read_load_initiator as read_load_initiator
from .inputs import read_grid_case as read_grid_case
from .switching import SWITCH_COLUMNS as SWITCH_COLUMNS
