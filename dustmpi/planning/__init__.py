"""Decide what to compute (outputs), then how (a model's plan), and then on which ranks (schedule).

The plan follows from the data and the options alone. Only the schedule knows the ranks and the machine.
"""
