"""`auto` with `decentralized=True`: prepared centrally, and then each agent acts alone.

planner.py     the candidates and their contest
table.py       a policy in tables, which `table_training.py` trains
imagining.py   the model's guide, for agents that cannot hear each other
policy.py      the team's policy, and one agent's part of it
"""
