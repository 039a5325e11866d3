"""Evaluation, studies, result files, tables and plots."""
