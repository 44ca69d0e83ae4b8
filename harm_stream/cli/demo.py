from harm_stream.cli.options import MODEL, Files, ModelOptions


def demo(*files: Files, model: ModelOptions = MODEL) -> None:
    """Run the whole path on your files or a simulated trial: fit, publish, stream, and show predictions.

    Example: `harm-stream demo patients.csv visits.csv`
    """
    from harm_stream.cli.tour import tour

    tour(files, model.settings())
