# This is the one list of the public names. Type checkers read it, and so does __init__.py.
from ilacsim._api import campaign as campaign
from ilacsim._api import load_campaign as load_campaign
from ilacsim._api import load_run as load_run
from ilacsim._api import load_stress as load_stress
from ilacsim._api import plan as plan
from ilacsim._api import simulate as simulate
from ilacsim._api import stress as stress
from ilacsim._api import validate as validate
from ilacsim.analysis.campaign.store import Campaign as Campaign
from ilacsim.analysis.export.writing import export as export
from ilacsim.analysis.locate.locating import fit_biases as fit_biases
from ilacsim.analysis.locate.locating import locate as locate
from ilacsim.analysis.locate.truth import score as score
from ilacsim.analysis.report.summary import Validation as Validation
from ilacsim.analysis.stress.results import Stress as Stress
from ilacsim.analysis.validation.checks import Check as Check
from ilacsim.planner.cover.solve import HittingSet as HittingSet
from ilacsim.planner.cover.solve import hitting_set as hitting_set
from ilacsim.planner.evaluate import Evaluation as Evaluation
from ilacsim.planner.evaluate import evaluate as evaluate
from ilacsim.planner.plan import Plan as Plan
from ilacsim.planner.plan import load_plan as load_plan
from ilacsim.scenarios.errors import InputError as InputError
from ilacsim.scenarios.loading.load import load_scenario as load_scenario
from ilacsim.scenarios.schema.scenario import Scenario as Scenario
from ilacsim.sim.operations.own_controller import Network as Network
from ilacsim.sim.positioning.estimator import EstimatorInput as EstimatorInput
from ilacsim.sim.positioning.estimator import solve_tdoa as solve_tdoa
from ilacsim.sim.positioning.fixes import Fixes as Fixes
from ilacsim.sim.radio.bench import Correlation as Correlation
from ilacsim.sim.radio.bench import Waveform as Waveform
from ilacsim.sim.radio.bench import correlate as correlate
from ilacsim.sim.radio.bench import waveform as waveform
from ilacsim.sim.records.run import Run as Run

__version__: str
