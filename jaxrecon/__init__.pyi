from . import examples as examples
from . import files as files
from . import sampling as sampling
from . import theory as theory
from ._batches import distribute as distribute
from ._batches import stream as stream
from ._edges import Edges as Edges
from ._edges import find_edges as find_edges
from ._errors import InputError as InputError
from ._errors import ReconstructionWarning as ReconstructionWarning
from ._layer import Layer as Layer
from ._methods import Auto as Auto
from ._methods import Filter as Filter
from ._methods import Frame as Frame
from ._methods import Hybrid as Hybrid
from ._methods import Method as Method
from ._methods import PiecewisePolynomial as PiecewisePolynomial
from ._piecewise import Piecewise as Piecewise
from ._plan import Plan as Plan
from ._plan import plan as plan
from ._reconstruct import Result as Result
from ._reconstruct import reconstruct as reconstruct
from ._status import Status as Status
from ._tune import Tuned as Tuned
from ._tune import tune as tune

__version__: str
