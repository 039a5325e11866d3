"""What a table or a plot can show. This imports nothing, so the command's help can list them."""

METRICS = {
    "return": "return",
    "undiscounted_return": "undiscounted return",
    "normalized": "normalised score",
    "terminated": "terminated",
    "steps": "steps to end",
}
FORMATS = ("text", "markdown", "csv", "latex", "json")
PICTURES = (".png", ".svg", ".pdf")
