from kalmanlib._linear.rule import Rule
from kalmanlib._linear.python_rules import Correction, CorrectionStep
from kalmanlib._linear.psi import HampelPsi, HuberPsi, TukeyPsi
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.rules.acm import ACM, ACM2
from kalmanlib._linear.rules.rls import RLS, RLSIO
from kalmanlib._linear.rules.huber import Huber
from kalmanlib._linear.rules.reweighted import Reweighted
from kalmanlib._linear.rules.mixture import Mixture
from kalmanlib._linear.rules.ric import RIC
from kalmanlib._linear.regression import recursive_ar, recursive_regression
from kalmanlib._calibration.schedules import calibrate_ric, calibrate_rls
from kalmanlib._estimation.fit import Fit, fit
from kalmanlib._files.models import load_model, save_model
from kalmanlib._files.tables import read_table
from kalmanlib._estimation.autoregression import RobustAR, robust_ar
