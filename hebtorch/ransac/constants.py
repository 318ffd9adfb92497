"""The estimator's inner constants, the same in every back end. Not public.

They were tuned on Facades train and its hardened copy; ``benchmarks/ablation.py`` shows what each
part earns. A *spread* is an image's mean absolute coordinate about the centroid of its matches. A
*width* is a multiple of the inlier threshold; a *schedule* is (first width, last width, steps).
"""

# Screening. Matches whose targets fall into one cell of this width are a crowd and share one unit
# of weight; else squeezing the image into that cell would win.
CROWD_WIDTH = 0.5
# A pile is a crowd larger than PILE_BASE + PILE_FACTOR · the mean crowd, that also holds more than
# one in PILE_SHARE of the matches: rows of zeros, say. It is set aside, in either image.
PILE_BASE, PILE_FACTOR, PILE_SHARE = 8, 4, 128
# So is a match this many median distances from the median match, if there are enough to tell. That
# distance counts as at least LEAST_USUAL_WIDTH, since most matches may lie in one small patch.
FAR, FAR_LEAST_MATCHES, LEAST_USUAL_WIDTH = 64.0, 8, 128.0
LEAST_SPREAD = 1e-12  # pixels

# Ranking. Votes are counted on 2**VOTE_GRID_BITS shifted grids over both positions, the keypoints'
# turn (8 cells around the circle) and their zoom (a cell an octave). All in whole numbers, so that
# every back end gets the same order.
VOTE_GRID_BITS = 2
VOTE_GRIDS = 2**VOTE_GRID_BITS
VOTE_CELL = 0.6  # spreads
VOTE_TABLE_BITS = 14
BALLOT = 8  # of a match that is alone in its crowd
# Beyond these, in degrees and as a factor, a match's turn and zoom count as unknown. So they do
# in columns that were filled with constants: if equal in both images, or the same in every match.
LARGEST_TURN, LARGEST_ZOOM = 360_000, 1e3
# The cost of a match is RATIO_COST · ratio + VOTE_COST · half / (half + votes), where half is
# HALF_VOTES, or more where chance alone gives more: one for every MATCHES_PER_HALF_VOTE.
RATIO_COST, VOTE_COST = 1024, 768
HALF_VOTES, MATCHES_PER_HALF_VOTE = 19, 104
TIE_BITS = 22
# The searches read only the first matches. In a large pair those would be a tip in one spot, so
# the first LEADERS places go to every k-th rank, where k is the count over MATCHES_PER_STRIDE.
LEADERS, MATCHES_PER_STRIDE = 1024, 8192

# Exploring. Samples are drawn from, and scored on, this many of the first matches.
SEARCH_SIZE = 448
# Turn t competes for slot t % SLOTS, which bounds the memory.
SLOTS = 512
# Stopping early is decided after FIRST_ROUND turns, and then at ROUND_GROWTH times as many.
FIRST_ROUND, ROUND_GROWTH = 16, 4
# Turns cycle through four radii of the anchor's neighbourhood, in spreads.
REACHES = (2.0, 4.0, 1.2, 2.0)
# Sample s of a turn's S draws from the best LEADING_NEIGHBOURS + (s / S)² of the neighbours.
LEADING_NEIGHBOURS = 5
# A turn whose anchor has under three neighbours draws from the ranks above it, and this many more.
RANKS_BELOW = 12
# A neighbour turns within 32° and zooms within this factor of its anchor (99% of true inliers are
# within 20° and 1.5 of their plane), and lands within DRIFT of the anchor's prediction, relatively.
LEAST_COSINE = 0.85
MOST_ZOOM = 1.6
DRIFT = 0.4
# One turn in so many ignores the keypoints' shapes, so that useless ones cannot hide a plane.
BLIND_TURNS = 8

# Polishing.
GROW = (4.0, 2.0, 2)
POLISH = (2.5, 1.0, 3)
MOST_GROWN, MOST_SHORTLISTED, FINALISTS = 64, 16, 3
# Candidates whose inliers overlap by more than this (Tanimoto) count as one.
MOST_OVERLAP = 0.75
# A candidate is polished on its band: at most BAND_SIZE matches within BAND_WIDTH of it.
BAND_WIDTH, BAND_SIZE = 12.0, 384
# It is resampled in three passes, among the band's matches within these widths.
RESAMPLE_WIDTHS = (5.0, 2.5, 2.5)
SAMPLES_PER_TRY = 16
MOST_FIRST_TRIES, MOST_LATER_TRIES = 3, 15
# A plane's merit is its support, plus LOOSE_SHARE of that at LOOSE_WIDTH, times the determinant of
# its inliers' covariance to the EXTENT_POWER: of two true planes, the wider fixes H better.
LOOSE_WIDTH, LOOSE_SHARE = 2.5, 0.25
EXTENT_POWER, LEAST_EXTENT = 0.07, 1e-12
# Relative to the diagonal of float32 normal equations: just enough to outweigh their rounding.
DAMPING = 1e-6

# The final fit, in float64, on the matches within FINAL_BAND. A match's variance in it is
# proportional to 1 + SIZE_WEIGHT · size1 · size2.
FINAL, FINAL_BAND = (0.72, 0.72, 4), 2.0
FINAL_DAMPING = 2e-15
SIZE_WEIGHT, LARGEST_AREA = 0.03, 1e12

# Epipolar mode. Its own schedules are in multiples of SAMPSON_WIDTH.
SAMPSON_WIDTH = 0.3
# A match has parallax if it is farther than this from a plane.
PARALLAX_WIDTH = 2.0
# A wrong match meets an epipolar line by chance, and the farther from the plane, the more it bends
# F. So a match's weight halves at this parallax, in spreads, and at this rank.
HALF_WEIGHT_PARALLAX, HALF_WEIGHT_RANK = 0.5, 500.0
EPIPOLE_TURNS, EPIPOLE_SAMPLES, EPIPOLE_WIDTH = 24, 12, 2.0
# Samples are scored on, and the best EPIPOLES_POLISHED polished on, this many of the first matches.
EPIPOLE_SEARCH_SIZE, EPIPOLES_POLISHED = 320, 8
EPIPOLAR_POLISH, EPIPOLAR_CHOICE_WIDTH = (4.0, 1.1, 5), 0.75
EPIPOLAR_FINAL = (1.3, 1.1, 4)
# An epipole whose last coordinate is above this is too near the z axis to build a basis with it.
STEEP = 0.9
# F is believed if the weight off the plane that agrees with it is at least CHANCE_WEIGHT plus
# CHANCE_SHARE of all weight off the plane. Flat scenes and rotations stay below that.
CHANCE_WEIGHT, CHANCE_SHARE = 3.5, 0.015
# The second search takes the matches within this Sampson width, and this share of the iterations.
RIGID_WIDTH, RIGID_SHARE = 0.7, 0.3
# Its plane must keep this share of the plain one's merit.
LEAST_RETAINED = 0.6

# The verdict. Inliers determine H if, in the direction that they fix least, they extend over more
# than LEAST_THICKNESS of their radius, and more than NOISE_FACTOR · (1 + FEW_RESIDUALS / degrees of
# freedom) times their noise.
LEAST_THICKNESS = 1e-5
NOISE_FACTOR, FEW_RESIDUALS = 2.0, 8.0
# The density of targets is counted in cells of this width.
DENSITY_WIDTH, DENSITY_TABLE_BITS = 16.0, 12
# Inliers within ALIKE_WIDTH, and within ALIKE_SPREADS, count as one; so many are looked at.
ALIKE_WIDTH, ALIKE_SPREADS, MOST_WITNESSES = 3.0, 1 / 16, 256
# Residuals below this squared width count as this: they are rounding.
LEAST_SQUARED_RESIDUAL = 1e-12
# Distinct inliers beyond the four that any H can fit, below which there is no evidence.
LEAST_SPARE = 0.5
STIRLING = 0.9189385332046727  # log √2π
# Unrelated photos stayed at zero, with SIFT and with raw ORB; this leaves a margin.
LEAST_SIGNIFICANCE = 1.0
# H is scaled to a last entry of one, unless that is below this at unit norm.
LEAST_LAST_ENTRY = 1e-12

# Odd multipliers for hashing: 2³² and 2⁶³ over the golden ratio, and those of Wellons' lowbias32.
GOLDEN, GOLDEN_LONG = 0x9E3779B9, 0x4F1BBCDCBFA53E0B
MIX_FIRST, MIX_SECOND = 0x7FEB352D, 0x846CA68B
