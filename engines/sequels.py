"""The sequels, in the order that they run."""

from engines.calibration.calibrating import Calibration
from engines.check.checking import Check
from engines.compare.rivals import Comparison
from engines.predictive.predicting import Predictive
from engines.sequel import Sequel

SEQUELS: dict[str, type[Sequel]] = {sequel.section: sequel for sequel in (Predictive, Check, Comparison, Calibration)}
