from . import examples as examples
from . import files as files
from . import sampling as sampling
from . import theory as theory
from ._automatic.auto import Auto as Auto
from ._automatic.edges import Edges as Edges
from ._base.errors import InputError as InputError
from ._base.errors import ReconstructionWarning as ReconstructionWarning
from ._base.status import Status as Status
from ._learning.layer import Layer as Layer
from ._learning.tune import Tuned as Tuned
from ._learning.tune import tune as tune
from ._methods.base import Method as Method
from ._methods.base import Result as Result
from ._methods.filter import Filter as Filter
from ._methods.frame import Frame as Frame
from ._methods.hybrid import Hybrid as Hybrid
from ._methods.polynomial import PiecewisePolynomial as PiecewisePolynomial
from ._problem.piecewise import Piecewise as Piecewise
from ._verbs.batches import distribute as distribute
from ._verbs.batches import stream as stream
from ._verbs.edges import find_edges as find_edges
from ._verbs.plan import Plan as Plan
from ._verbs.plan import plan as plan
from ._verbs.reconstruct import reconstruct as reconstruct

__version__: str
