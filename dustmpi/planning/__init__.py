"""Decide what to compute (accuracy, outputs), then how (plan), and then on which ranks (schedule).

The plan follows from the data and the options alone. Only the schedule knows the ranks and the machine.
"""
