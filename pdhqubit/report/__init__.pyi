from ._demo import take_demo as take_demo
from ._page import write_report as write_report
from ._paper import beside_the_paper as beside_the_paper
