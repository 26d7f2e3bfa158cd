"""The numbers in Yifan Wang's paper, as it prints them. Only the comparison reads them."""

REPLICATIONS = {"prototype": 300, "duffing": 12, "selection": 30, "subset": 300}
# The paper gives none for the reservoir and the pendulum.
ASSUMED_REPLICATIONS = 300

CROSSOVER = "0.354"
PROTOTYPE_METHODS = ("free", "hard", "spade_euclidean", "cv", "oracle")
PROTOTYPE_RISK = {
    0.0: "0.255 0.084 0.090 0.093 0.084",
    0.2: "0.255 0.127 0.135 0.129 0.127",
    0.4: "0.255 0.256 0.219 0.194 0.218",
    0.6: "0.255 0.471 0.239 0.227 0.252",
    0.8: "0.255 0.771 0.237 0.235 0.255",
}
REGRET_PERCENT = {"adaptive_euclidean": "10.3", "spade_euclidean": "2.6"}
REJECTIONS = {0.0: "0.054", 0.6: "0.923"}
CV_SOLVES = "71"
CV_RATIO_IN_TEXT = {0.2: "1.069"}
CV_RATIO_IN_SUPPLEMENT = {0.0: "1.155", 0.2: "1.090", 0.4: "1.043", 0.6: "0.990"}

# Mean regret in percent, and the least and the greatest shrinkage.
LINEAR_PRIORS = {"reservoir": "2.7 0.05 0.95", "pendulum": "0.09 0.38 0.99"}

DUFFING_METHODS = ("free", "hard", "mlp", "spade", "oracle")
DUFFING_RMSE = {
    0.0: "0.0345 0.0299 0.109 0.0299 0.0299",
    0.3: "0.0345 0.179 0.109 0.0348 0.0345",
    0.8: "0.0345 0.470 0.112 0.0346 0.0345",
}

ACCURACY_PERCENT = "100"

SUBSET_METRICS = ("fdr", "power", "exact")
SUBSET_RATES = {
    0.05: "0.017 0.869 0.613",
    0.1: "0.049 0.911 0.617",
    0.15: "0.076 0.921 0.563",
    0.2: "0.091 0.927 0.523",
    0.3: "0.142 0.937 0.423",
}
SUBSET_RISK_LEVEL = 0.1
SUBSET_RISK_ERROR = "0.002"
SUBSET_RISK = {"spade": "0.076", "oracle": "0.066", "free": "0.106", "hard": "1.129"}
