"""Decide what to compute (outputs), then how (a model's plan), and then on which ranks (schedule).

The plan follows from the data and the options alone. Only the schedule knows the ranks and the machine.
"""

from dustmpi.planning.cost import Estimate, Layout, Workload
from dustmpi.planning.job import Job, Start
from dustmpi.planning.options import Method
from dustmpi.planning.outputs import OutputOptions
from dustmpi.planning.plan import Plan, Subdomain
