"""What a table or a plot can show. This imports nothing, so the command's help can list them."""

METRICS = {
    "return": "return",
    "undiscounted_return": "undiscounted return",
    "terminated": "terminated",
    "steps": "steps to end",
}
