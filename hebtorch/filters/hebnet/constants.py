"""The constants that the network shares with its compiled twin. The weights depend on them."""

# Widths are in nominal pixels, of which image 2's spread has so many: about a megapixel.
NOMINAL_SPREAD = 215.0
# What is typical of a pair is read from so many of its first matches.
LEADERS = 128
# Where the parts of a cloud's table begin; `Cloud` describes them.
LOG_ZOOM_ROW, DIRECTIONS_ROW, TRAITS_ROW, UNKNOWN_ROW, REAL_ROW = 9, 10, 14, 17, 21

# The screen. Channels: of the features, of a vote, of all that the vote tells, of a message.
WIDTH, BALLOTS, HEARD, MESSAGES = 24, 2, 6, 6
# A kernel's terms, each as its distance and its key. The distances: in image 1; from where the
# listener's similarity sends the sender; between their turns; between their zooms.
KEYS = 13
TERMS = (
    *((0, key) for key in range(4)),
    *((1, key) for key in range(9)),
    *((2, key) for key in (0, 9, 10)),
    *((3, key) for key in (0, 11, 12)),
)
# Above this logit the rank decides, or an easy pair's shortlist would crowd in one spot.
SURE, COST_OF_A_RANK = 2.5, 1e-6
# Gains that bring votes, their sum over a pair and logits to a size of about one.
VOTE_GAIN, TOTAL_GAIN, LOGIT_GAIN = 6.0, 1 / 32, 1 / 3

# The searches leave out the matches below this share of the weight of the match of that rank.
LEAST_SHARE, LEAST_SEARCHED = 0.03, 24
# Added to the logit of lying on the plane, so that the search does not hang on a first guess.
BENEFIT_OF_DOUBT = 1.5

# The judge sums so many values over so many views of a plane, and so many monomials over its core.
VALUES, VIEWS, MOMENTS, CORE_VIEW = 6, 9, 8, 2
# These stand in for a weight and for a sum that are next to nothing.
CROWD_PRIOR, VALUE_PRIOR = 0.1, 0.3
# Sharpness shows in small differences between the sums, so they are magnified.
CONTRAST_GAIN, LEVEL_GAIN, FEATURE_GAIN = 3.0, 2.0, 0.5

# The scores weigh so many planes. A match's share of a band around them becomes an input by these.
FINALISTS, BAND_GAIN, BAND_PRIOR = 12, 4.0, 1e-3
# Scores are relative to the match of this rank, so a threshold up to one never leaves fewer.
LEAST_KEPT, LEAST_PROBABILITY = 12, 1e-12
# Below the head's cut, a score is the chance of being correct times CORRECT_SCORE. A match that
# missed the shortlist loses so much of its logit.
CUT, CORRECT_SCORE, UNLISTED_PENALTY = 0.02, 0.0199, 4.0
