from .demand import MAX_TESTS_PER_CYCLE as MAX_TESTS_PER_CYCLE
from .demand import DemandCycle as DemandCycle
from .demand import find_common_cycle as find_common_cycle
from .diagram import Diagram as Diagram
from .truncation import analyze_truncated as analyze_truncated
