from .cases import InitiatorEncoding as InitiatorEncoding
from .diagram import DemandDiagram as DemandDiagram
from .diagram import DemandVariables as DemandVariables
