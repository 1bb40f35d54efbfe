"""The searches, by the names that users give."""

from kaldi_ec.optimize.genetic import genetic_search
from kaldi_ec.optimize.tabu import tabu_search

SEARCHES = {"ga": genetic_search, "tabu": tabu_search}
