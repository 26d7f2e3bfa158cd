"""Every constant of the weak form that can change a verdict.

``benchmarks/tuning.py`` varies those that set the estimate, and prints what that does to the level
and the power. The others set refusals and breaks. The comments say what goes wrong on either side.
"""

# The windows. Each is OVERLAP cells long; fewer cells lose power, and more only cost time.
OVERLAP = 4
# Of the bump (1 - s**2)**power. Lower leaks quadrature error, and higher wastes the window's ends.
BUMP_POWER = 6
# On uneven times the weights differentiate polynomials exactly up to this degree.
EXACT_DEGREE = 14
# A window bridges a gap up to this share of its length, or this many ordinary steps if more.
LONGEST_GAP, SHORTEST_BREAK = 1 / 6, 4.5

# The width in samples: a share of the fastest cycle, and at most a share of a trajectory, at whose
# ends the windows fade. Narrow windows have quadrature error, and wide ones too few rows.
CYCLE_SHARE, TRAJECTORY_SHARE = 0.4, 0.08
NARROWEST, USUAL_NARROWEST = 12, 16
# Motion that noise drives has a bias that grows with the window, which is narrowed by this factor.
NARROWING = 3

# Refusals. Coarser sampling aliases the cubes of the states.
FEWEST_PER_CYCLE = 6
# The windows needed beyond one for each term, to estimate two variances.
FEWEST_RESIDUAL_WINDOWS = 10
# A combination of terms must vary more than noise makes it, by this ratio and this many times
# 1 / sqrt(windows). Just above a ratio of 1 the fit is biased.
LEAST_RATIO, RATIO_SPREAD = 1.5, 24
# A step over this share of a state's range, and this many times its usual steps, is not motion.
JUMP_SHARE, JUMP_RATIO = 0.5, 8

# The first guess at the noise comes from differences of this order, which remove the motion.
DIFFERENCE_ORDER = 8
# Cleaner data count as having this much noise, relative to their spread. Below it, the errors of
# quadrature and of the solver that made the data would be taken for violations.
RESOLUTION = 1e-5
# The spline that stands for a velocity in terms that do not go by parts.
SPLINE_DEGREE, KNOTS_PER_WINDOW = 7, 6
# Its knots come closer by this factor, at most so many times, while that improves its fit by so
# many standard deviations more than noise would. Closer knots let more noise into the velocity.
REFINEMENT, REFINEMENTS, REFINEMENT_EVIDENCE = 1.4, 4, 2

# Process noise stays in the model above this likelihood ratio statistic, plus one for each
# equation: about the 5% point of its chi-bar-square. A single equation has few slow modes to show
# it in, and gets the 25% point.
PROCESS_EVIDENCE, SINGLE_PROCESS_EVIDENCE = 2, 0.45
# A variance whose logarithm has the variance v must grow by 1 + (1 + 1.96**2) v / 2 for a test at
# 5% to keep its level: that is Fisher's expansion of Student's critical value, squared.
STUDENT, LARGEST_MARGIN = 2.4, 3.0
# Beyond this many standard errors of Ito's bias, the variances are fitted after removing it.
NOTABLE_ITO_BIAS = 4

# Noise grows with a state above this likelihood ratio statistic. Overlapping differences inflate
# it about 3.6 times, so this is near the 1% point. No sample's variance is under the given share.
PROFILE_EVIDENCE, LEAST_PROFILE = 24, 1e-4
# An input that moves in steps is taken as held, and any other as smooth, unless the opposite
# lowers the deviance by this much: odds of 150 to 1, Kass and Raftery's "very strong".
HOLD_EVIDENCE = 10

# Warnings that the model does not fit. ``benchmarks/misfit.py`` counts the true and the false ones.
# Terms are missing if monomials explain the residuals at this level, and this share of them. The
# first-order account of the noise leaves a smaller share, which a long recording would detect.
MISFIT_LEVEL, LEAST_MISFIT = 1e-3, 0.05
# Under process noise, a p-value below this is worth a refit with the likeliest terms.
SUSPICION = 0.5
HIGHEST_DEGREE, MOST_MONOMIALS = 5, 130
# A delay, of up to so many windows, must lower the deviance by this much: the 0.1% point of
# chi-square, and a little more for the search.
LONGEST_DELAY, DELAY_EVIDENCE = 8, 14

# Fields in space and time. ``benchmarks/fields.py`` measures the level and the power they give.
# Higher derivatives need a smoother bump than trajectories do.
FIELD_BUMP_POWER = 8
# Along each axis the first window spans this many of the field's shortest waves, and at most this
# share of the axis. Wider windows lose the fine waves and the edges.
WAVES_PER_WINDOW, AXIS_SHARE = 2, 1 / 6
# It widens while that lowers the standard errors by this share, or while a less exact rule of
# quadrature would move the fit by so many of them.
LEAST_GAIN, QUADRATURE_SHIFT = 0.01, 0.5
# A field whose noise is under the first share of its spread counts as simulated. It is allowed the
# second share, or the errors of its solver would be taken for violations.
EXACT_SHARE, SOLVER_ERROR = 1e-4, 0.01
# Its coefficients get a further standard error of this share of their size, for the solver's bias.
SOLVER_BIAS = 0.01
# The test is linearised at the hard fit, which keeps its level under heavy noise, unless the free
# fit rejects the law at this level. The hard fit is then too far from the truth.
PLAUSIBLE = 1e-6
# Warnings on a field. The fitted noise may be this many times that of the differences, beyond its
# sampling error. White noise gives 1, and noise that is correlated in time 2 or more.
NOISE_RATIO = 1.1
# Noise is uneven if it differs by this factor between fifths of a field's range or of an axis.
UNEVEN_NOISE = 1.3
# Noise is shared along an axis if the means along it are too rough at this level. Their roughness
# is noise once differences of a higher order keep this share of its variance.
SHARED_LEVEL, LEVELLED_OFF = 0.005, 0.7
# An axis is too coarse if the differences along it alone are this many times the noise.
COARSE_RATIO = 6
